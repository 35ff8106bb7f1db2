pkg_check_modules(RocksDB REQUIRED IMPORTED_TARGET rocksdb)
pkg_check_modules(Zstd REQUIRED libzstd)

add_library(ferry_persistence OBJECT data_directory.cpp delta.cpp error.cpp log.cpp rocks_store.cpp)
target_include_directories(ferry_persistence PUBLIC include ${PROJECT_SOURCE_DIR})
target_link_libraries(ferry_persistence
  PUBLIC fmt::fmt spdlog::spdlog tl::expected Threads::Threads
  PRIVATE ${RocksDB_LINK_LIBRARIES} ${Zstd_LINK_LIBRARIES})
