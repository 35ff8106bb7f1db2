ferry_test(status_test SOURCES page_test.cpp LIBRARIES ferry_test_support)
