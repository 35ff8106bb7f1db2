find_package(SQLite3 REQUIRED)
ferry_test(docs_test SOURCES docs_test.cpp folder_order_test.cpp fragments.cpp how_to_fragments.cpp
    locker_page_test.cpp
  LIBRARIES ferry_test_support SQLite::SQLite3)
