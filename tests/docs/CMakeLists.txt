ferry_test(docs_test SOURCES docs_test.cpp folder_order_test.cpp fragments.cpp LIBRARIES ferry_test_support)
