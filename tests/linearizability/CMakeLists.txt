ferry_test(linearizability_test SOURCES checker_test.cpp
  LIBRARIES ferry_test_support)
