ferry_test(offload_test
  SOURCES backup_test.cpp config_test.cpp consistency_test.cpp copy_test.cpp share_test.cpp
    terminal_test.cpp
  LIBRARIES ferry_test_support)
