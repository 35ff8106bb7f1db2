ferry_test(fsapi_test
  SOURCES block_memory_test.cpp cache_test.cpp delegations_test.cpp disk_paths_test.cpp
    file_copy_test.cpp order_queue_test.cpp parked_file_test.cpp policy_test.cpp
  LIBRARIES ferry_internals)
