# ./dev test --arm64 builds the apps for both processors, and runs the test here, outside CTest.
add_executable(ferry-test-traveller EXCLUDE_FROM_ALL traveller.cpp)
target_link_libraries(ferry-test-traveller PRIVATE ferry)
add_executable(ferry-test-plain EXCLUDE_FROM_ALL plain_program.cpp)
add_dependencies(ferry-test-traveller ferry-test-plain)
set_target_properties(ferry-test-traveller ferry-test-plain
  PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)
if(CMAKE_CROSSCOMPILING)
  return()
endif()

add_executable(mixed_test EXCLUDE_FROM_ALL mixed_test.cpp)
target_link_libraries(mixed_test PRIVATE ferry_test_support GTest::gmock GTest::gtest_main)
target_compile_definitions(mixed_test PRIVATE FERRY_BUILD="${PROJECT_BINARY_DIR}")
set_target_properties(mixed_test PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)
add_dependencies(mixed_test ferry-photo ferry-test-traveller)
