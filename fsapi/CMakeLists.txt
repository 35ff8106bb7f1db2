add_library(ferry_fsapi OBJECT
  directory.cpp file.cpp file_stream.cpp
  cache/block_cache.cpp cache/budget.cpp
  coherence/authority.cpp coherence/range_set.cpp coherence/replica.cpp
  files/block_manager.cpp files/disk_file.cpp files/file_actor.cpp files/file_service.cpp
  files/session.cpp
  volumes/local_volume.cpp volumes/peer_volume.cpp)
target_include_directories(ferry_fsapi PUBLIC include)
target_link_libraries(ferry_fsapi PUBLIC ferry_actors)
