add_library(ferry_test_visitor SHARED random_caller.cpp visitor.cpp)
target_include_directories(ferry_test_visitor PUBLIC ${PROJECT_SOURCE_DIR})
target_link_libraries(ferry_test_visitor PUBLIC ferry)

add_executable(ferry-random-home random_home.cpp)
target_link_libraries(ferry-random-home PRIVATE ferry_test_visitor)
set_target_properties(ferry-random-home PROPERTIES
  RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)

ferry_test(api_test
  SOURCES backends_test.cpp cached_calls_test.cpp directory_test.cpp dropped_file_test.cpp
    random_calls_test.cpp
  LIBRARIES ferry_test_support ferry_test_visitor)
add_dependencies(api_test ferry-random-home)
target_compile_definitions(api_test PRIVATE FERRY_TEST_VISITOR="$<TARGET_FILE:ferry_test_visitor>"
  FERRY_RANDOM_HOME="$<TARGET_FILE:ferry-random-home>")
