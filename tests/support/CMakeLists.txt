add_library(ferry_test_actors SHARED actors.cpp)
target_link_libraries(ferry_test_actors PUBLIC ferry_internals)

add_library(ferry_test_support INTERFACE)
target_link_libraries(ferry_test_support INTERFACE ferry_test_actors ferry_shaper)
target_compile_definitions(ferry_test_support INTERFACE
  FERRY_PROGRAM="$<TARGET_FILE:ferry-cli>" FERRY_TEST_ACTORS="$<TARGET_FILE:ferry_test_actors>")
add_dependencies(ferry_test_support ferry-cli)
