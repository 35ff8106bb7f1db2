add_library(ferry_test_actors SHARED actors.cpp copier.cpp runner.cpp survivors.cpp)
target_link_libraries(ferry_test_actors PUBLIC ferry_internals)

add_executable(ferry-test-app app.cpp)
target_link_libraries(ferry-test-app PRIVATE ferry_test_actors)
set_target_properties(ferry-test-app PROPERTIES
  RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)

add_library(ferry_test_support INTERFACE)
target_link_libraries(ferry_test_support INTERFACE ferry_test_actors ferry_shaper)
target_compile_definitions(ferry_test_support INTERFACE
  FERRY_PROGRAM="$<TARGET_FILE:ferry-cli>" FERRY_TEST_ACTORS="$<TARGET_FILE:ferry_test_actors>"
  FERRY_TEST_APP="$<TARGET_FILE:ferry-test-app>"
  FERRY_TEST_SERVERS="${CMAKE_CURRENT_SOURCE_DIR}/servers")
add_dependencies(ferry_test_support ferry-cli ferry-test-app)
