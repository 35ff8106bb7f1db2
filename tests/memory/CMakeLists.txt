add_executable(ferry-test-lane-operations lane_operations.cpp)
ferry_without_sanitizers(ferry-test-lane-operations)
target_include_directories(ferry-test-lane-operations PRIVATE ${PROJECT_SOURCE_DIR})
set_target_properties(ferry-test-lane-operations PROPERTIES
  RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)

ferry_test(memory_test
  SOURCES crash_test.cpp policy_test.cpp volume_test.cpp
  LIBRARIES ferry_remote_support)
target_compile_definitions(memory_test PRIVATE
  FERRY_TEST_LANE_OPERATIONS="$<TARGET_FILE:ferry-test-lane-operations>")
add_dependencies(memory_test ferry-test-lane-operations)
