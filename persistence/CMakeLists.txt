pkg_check_modules(RocksDB REQUIRED IMPORTED_TARGET rocksdb)
pkg_check_modules(AtRest REQUIRED libzstd libxxhash libsodium libcurl>=7.87 libmd pugixml libisal)
find_package(nlohmann_json REQUIRED)

add_library(ferry_persistence OBJECT
  data_directory.cpp delta.cpp error.cpp known_directories.cpp known_mounts.cpp log.cpp
  rocks_database.cpp rocks_files.cpp rocks_store.cpp
  coding/chunks.cpp coding/reed_solomon.cpp
  layers/cipher.cpp layers/compression.cpp layers/encryption.cpp layers/guard.cpp layers/layers.cpp
  layers/lease.cpp layers/mash_up.cpp
  memory/policies.cpp memory/write_log.cpp
  stores/disk.cpp stores/ftp.cpp stores/imap.cpp stores/rclone.cpp stores/registry.cpp stores/s3.cpp
  stores/webdav.cpp
  stores/clients/rclone_daemon.cpp stores/clients/curl.cpp stores/clients/ftp_listing.cpp
  stores/clients/http.cpp stores/clients/mailbox.cpp stores/clients/s3_client.cpp
  stores/clients/aws_profile.cpp stores/clients/connections.cpp stores/clients/dav_client.cpp
  stores/clients/dav_multistatus.cpp stores/clients/dav_removal.cpp stores/clients/ftp_client.cpp
  stores/clients/imap_reply.cpp stores/clients/s3_signature.cpp stores/clients/text.cpp
  system/directory_identity.cpp system/disk_reserve.cpp system/disk_space.cpp
  system/file_io.cpp system/threads.cpp)
target_include_directories(ferry_persistence PUBLIC include ${PROJECT_SOURCE_DIR})
target_link_libraries(ferry_persistence
  PUBLIC fmt::fmt spdlog::spdlog tl::expected Threads::Threads
  PRIVATE ${RocksDB_LINK_LIBRARIES} ${AtRest_LINK_LIBRARIES} nlohmann_json::nlohmann_json)
ferry_precompile(ferry_persistence)
