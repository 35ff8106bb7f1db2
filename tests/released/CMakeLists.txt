# These see only what an app sees. New fields and new warnings must not stop a frozen program.
add_executable(ferry-released-app app.cpp)
add_executable(ferry-api-0-1 frozen/api_0_1.cpp)
add_executable(ferry-api-0-1-earlier frozen/api_0_1.cpp)
add_library(ferry-api-0-1-library MODULE frozen/api_0_1.cpp)
target_compile_definitions(ferry-api-0-1-earlier PRIVATE AS_EARLIER)
target_compile_definitions(ferry-api-0-1-library PRIVATE AS_LIBRARY)
set_source_files_properties(frozen/api_0_1.cpp PROPERTIES COMPILE_OPTIONS -Wno-error)
set(programs ferry-released-app ferry-api-0-1 ferry-api-0-1-earlier ferry-api-0-1-library)
foreach(program IN LISTS programs)
  target_link_libraries(${program} PRIVATE Ferry::ferry)
  set_target_properties(${program} PROPERTIES
    RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin
    LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)
endforeach()

pkg_check_modules(RocksDB REQUIRED rocksdb)
ferry_test(released_test
  SOURCES frozen_test.cpp stored.cpp stored_node_test.cpp stored_remote_test.cpp
  LIBRARIES ferry_test_support ${RocksDB_LINK_LIBRARIES})
target_compile_definitions(released_test PRIVATE
  FERRY_RELEASED_APP="$<TARGET_FILE:ferry-released-app>"
  FERRY_API_0_1="$<TARGET_FILE:ferry-api-0-1>"
  FERRY_API_0_1_EARLIER="$<TARGET_FILE:ferry-api-0-1-earlier>"
  FERRY_API_0_1_LIBRARY="$<TARGET_FILE:ferry-api-0-1-library>")
add_dependencies(released_test ${programs} ferry-photo)
