find_package(SQLite3 REQUIRED)
add_library(ferry_authoring_actors SHARED actors.cpp path_actors.cpp)
target_link_libraries(ferry_authoring_actors PUBLIC ferry_internals PRIVATE SQLite::SQLite3)

ferry_test(authoring_test
  SOURCES cluster_test.cpp function_test.cpp future_test.cpp mistake_test.cpp path_test.cpp
    reply_test.cpp service_test.cpp step_test.cpp stream_test.cpp
  LIBRARIES ferry_authoring_actors ferry_test_support)
target_compile_definitions(authoring_test PRIVATE FERRY_COMPILER="${CMAKE_CXX_COMPILER}"
  FERRY_AUTHORING_ACTORS="$<TARGET_FILE:ferry_authoring_actors>")
