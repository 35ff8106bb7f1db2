add_executable(ferry-test-fast-path-operations fast_path_operations.cpp)
ferry_without_sanitizers(ferry-test-fast-path-operations)
target_include_directories(ferry-test-fast-path-operations PRIVATE ${PROJECT_SOURCE_DIR})
set_target_properties(ferry-test-fast-path-operations PROPERTIES
  RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)

ferry_test(memory_test
  SOURCES crash_test.cpp policy_test.cpp volume_test.cpp
  LIBRARIES ferry_remote_support)
target_compile_definitions(memory_test PRIVATE
  FERRY_TEST_FAST_PATH_OPERATIONS="$<TARGET_FILE:ferry-test-fast-path-operations>")
add_dependencies(memory_test ferry-test-fast-path-operations)
