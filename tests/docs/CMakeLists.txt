ferry_test(docs_test SOURCES docs_test.cpp fragments.cpp LIBRARIES ferry_test_support)
