pkg_check_modules(XxHash REQUIRED libxxhash)

add_library(ferry_fsapi OBJECT
  directory.cpp file.cpp file_stream.cpp
  cache/block_cache.cpp cache/budget.cpp cache/cache_table.cpp cache/cached_blocks.cpp
  coherence/authority.cpp coherence/granting.cpp coherence/obeying.cpp
  coherence/range_set.cpp coherence/replica.cpp
  files/block_manager.cpp files/file_service.cpp files/mirrors.cpp files/session.cpp
  home/disk_file.cpp home/file_actor.cpp home/home_disk.cpp home/old_leases.cpp home/watcher.cpp
  policies/adaptive.cpp policies/habits.cpp policies/strategy.cpp
  undo/checkpointing.cpp undo/steps.cpp undo/undo_log.cpp undo/whereabouts.cpp
  volumes/local_volume.cpp volumes/peer_volume.cpp)
target_include_directories(ferry_fsapi PUBLIC include)
target_link_libraries(ferry_fsapi PUBLIC ferry_actors PRIVATE ${XxHash_LINK_LIBRARIES})
