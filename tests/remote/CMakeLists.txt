add_library(ferry_remote_support STATIC client.cpp)
target_link_libraries(ferry_remote_support PUBLIC ferry_test_support GTest::gmock)
target_compile_definitions(ferry_remote_support
  PUBLIC FERRY_FOLDER_STORE="$<TARGET_FILE:ferry_folder_store>")
add_dependencies(ferry_remote_support ferry_folder_store)

ferry_test(remote_test
  SOURCES cache_test.cpp conflict_test.cpp filter_test.cpp front_end_test.cpp mishap_test.cpp old_version_test.cpp
    random_test.cpp
    server_test.cpp
  LIBRARIES ferry_remote_support)
target_compile_definitions(remote_test PRIVATE FERRY_STORED="${CMAKE_CURRENT_SOURCE_DIR}/stored")

# One process for each server, which takes longer to start than most of its tests to run.
add_executable(every_store_test every_store_test.cpp)
target_link_libraries(every_store_test PRIVATE ferry_remote_support GTest::gtest_main)
set_target_properties(every_store_test PROPERTIES
  RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)
foreach(kind disk plugin s3 s3_heeds s3_ignores webdav davs ftp vsftpd ftps imap imaps rclone
    digest nginx nginx_locks pureftpd)
  add_test(NAME EveryStore.${kind} COMMAND every_store_test --gtest_filter=*/${kind})
  set_tests_properties(EveryStore.${kind} PROPERTIES TIMEOUT ${test_timeout}
    FAIL_REGULAR_EXPRESSION " 0 tests from")
endforeach()
