pkg_check_modules(XxHash REQUIRED libxxhash)
pkg_check_modules(Fuse REQUIRED IMPORTED_TARGET fuse3)

add_library(ferry_fsapi OBJECT
  directory.cpp file.cpp file_stream.cpp
  cache/block_cache.cpp cache/budget.cpp cache/cache_table.cpp cache/cached_blocks.cpp
  cache/block_memory.cpp cache/rescuer.cpp
  coherence/authority.cpp coherence/granting.cpp coherence/obeying.cpp
  coherence/range_set.cpp coherence/replica.cpp
  files/block_manager.cpp files/descriptor_budget.cpp files/file_service.cpp files/mirrors.cpp files/session.cpp
  fuse/kernel_caches.cpp fuse/mount.cpp fuse/operations.cpp
  home/disk_file.cpp home/disk_paths.cpp home/disk_status.cpp home/file_actor.cpp
  home/file_descriptors.cpp home/home_disk.cpp home/incomplete_files.cpp home/old_leases.cpp
  home/watcher.cpp
  locker/ledger.cpp locker/locker_store.cpp locker/namespace.cpp locker/orchestrator.cpp
  locker/pinning.cpp locker/registrar.cpp
  locker/device/check_in.cpp locker/device/chunk_store.cpp locker/device/device.cpp
  locker/device/files.cpp locker/device/power.cpp locker/device/upkeep.cpp
  locker/reach/discovery.cpp locker/reach/gatherer.cpp locker/reach/neighbourhood.cpp
  locker/reach/post.cpp locker/reach/search.cpp
  memory/checkpoint_target.cpp memory/plan_room.cpp
  memory/checkpointer.cpp memory/contents.cpp memory/journal.cpp memory/memory_fs.cpp
  memory/memory_tree.cpp memory/memory_volume.cpp memory/names.cpp
  policies/adaptive.cpp policies/habits.cpp policies/strategy.cpp
  preload/descriptions.cpp preload/host.cpp preload/lane_reader.cpp preload/maps.cpp
  remote/cache_space.cpp remote/catalog.cpp remote/reintegration.cpp remote/remote_tree.cpp
  remote/remote_volume.cpp remote/blob.cpp
  remote/hoard/contents.cpp remote/hoard/fetching.cpp remote/hoard/hoard.cpp remote/hoard/looking.cpp
  remote/hoard/merging.cpp remote/hoard/naming.cpp remote/hoard/origins.cpp remote/hoard/pinning.cpp
  remote/hoard/planning.cpp remote/hoard/sending.cpp remote/hoard/writing.cpp
  tree/tree.cpp
  tree/cache/connection.cpp tree/cache/contents.cpp tree/cache/names.cpp tree/cache/shelf.cpp
  tree/cache/failures.cpp
  tree/home/change_poller.cpp tree/home/descriptor_reserve.cpp tree/home/failed_changes.cpp
  tree/home/footprints.cpp
  tree/home/changing.cpp tree/home/delegations.cpp tree/home/gate.cpp tree/home/known_inodes.cpp
  tree/home/reading.cpp tree/home/tree_disk.cpp tree/home/tree_server.cpp
  undo/checkpointing.cpp undo/steps.cpp undo/undo_log.cpp undo/whereabouts.cpp
  volumes/local_volume.cpp volumes/peer_volume.cpp)
target_include_directories(ferry_fsapi PUBLIC include)
target_link_libraries(ferry_fsapi PUBLIC ferry_actors PRIVATE ${XxHash_LINK_LIBRARIES} PkgConfig::Fuse)
ferry_precompile(ferry_fsapi ../actors/runtime.hpp)

# It gives the 64-bit forms of libc's functions the same code as the plain ones.
if(CMAKE_SIZEOF_VOID_P EQUAL 8)
  set(sources channel descriptors directories names place programs readiness statuses streams unserved
    lane/lane lane/shortcut lane/unshared)
  list(TRANSFORM sources REPLACE "(.+)" "preload/library/\\1.cpp")
  add_library(ferry_preload MODULE ${sources})
  target_include_directories(ferry_preload PRIVATE ${PROJECT_SOURCE_DIR} ../persistence/include)
  # Unwind tables stay, so that a thread can be cancelled inside it.
  target_compile_options(ferry_preload PRIVATE -fvisibility=hidden -fno-exceptions -fno-rtti
    -fno-threadsafe-statics -fasynchronous-unwind-tables -U_FORTIFY_SOURCE)
  target_link_options(ferry_preload PRIVATE LINKER:--as-needed LINKER:--no-undefined)
  ferry_without_sanitizers(ferry_preload)
endif()
