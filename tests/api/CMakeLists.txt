add_library(ferry_test_visitor SHARED random_caller.cpp visitor.cpp)
target_include_directories(ferry_test_visitor PRIVATE ${PROJECT_SOURCE_DIR})
target_link_libraries(ferry_test_visitor PUBLIC ferry)

ferry_test(api_test
  SOURCES backends_test.cpp cached_calls_test.cpp directory_test.cpp random_calls_test.cpp
  LIBRARIES ferry_test_support ferry_test_visitor)
target_compile_definitions(api_test PRIVATE FERRY_TEST_VISITOR="$<TARGET_FILE:ferry_test_visitor>")
