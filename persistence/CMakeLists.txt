pkg_check_modules(RocksDB REQUIRED IMPORTED_TARGET rocksdb)
pkg_check_modules(AtRest REQUIRED libzstd libxxhash libsodium libmd pugixml libisal)
pkg_check_modules(Curl REQUIRED libcurl>=7.87) # For its headers. It is loaded at its first use.
find_package(nlohmann_json REQUIRED)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
add_library(ferry_persistence OBJECT ${sources})
target_include_directories(ferry_persistence PUBLIC include ${PROJECT_SOURCE_DIR})
target_link_libraries(ferry_persistence
  PUBLIC fmt::fmt spdlog::spdlog tl::expected Threads::Threads
  PRIVATE ${RocksDB_LINK_LIBRARIES} ${AtRest_LINK_LIBRARIES} nlohmann_json::nlohmann_json)
ferry_precompile(ferry_persistence)
