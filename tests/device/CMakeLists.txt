ferry_test(device_test SOURCES apps_test.cpp rights_test.cpp shared_store_test.cpp
  LIBRARIES ferry_test_support)
ferry_test(power_test SOURCES power_test.cpp LIBRARIES ferry_remote_support)
