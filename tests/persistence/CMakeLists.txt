ferry_test(persistence_test
  SOURCES data_directory_test.cpp disk_store_test.cpp full_store_test.cpp known_directories_test.cpp)
