ferry_test(stores_test
  SOURCES directory_test.cpp
  LIBRARIES ferry_remote_support)
