ferry_test(content_test SOURCES cache_test.cpp chunker_test.cpp link_bytes_test.cpp prefetch_test.cpp
  LIBRARIES ferry_test_support)
