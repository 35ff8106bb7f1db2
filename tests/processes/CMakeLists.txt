ferry_test(processes_test
  SOURCES command_test.cpp file_test.cpp messaging_test.cpp migration_test.cpp
    overlay_test.cpp refusal_test.cpp
  LIBRARIES ferry_test_support)
target_compile_definitions(processes_test PRIVATE FERRY_TRAVEL_LOG="$<TARGET_FILE:ferry-travel-log>")
add_dependencies(processes_test ferry-travel-log)
