#pragma once

#include "fsapi/backends/store/cache/cache_storage.hpp"
#include "fsapi/backends/store/cache/store_link.hpp"
#include "fsapi/backends/store/planner/snapshot_import.hpp"

namespace ferry::detail {

/// Puts a CacheSnapshot on this disk: first its bytes as blobs, and then its records in one commit.
class SnapshotWriter {
 public:
  SnapshotWriter(CacheMonitor& monitor, CacheSpace& space, Catalog& catalog, UploadQueue& queue,
                 Origins& origins, CacheStorage& storage, StoreLink& link)
      : monitor_(monitor),
        space_(space),
        catalog_(catalog),
        queue_(queue),
        origins_(origins),
        storage_(storage),
        link_(link) {}

  /// As OfflineCache::take_over().
  void write(CacheLock& lock, const CacheSnapshot& snapshot, const std::string& top)
      FERRY_REQUIRES(cache_mutex);

 private:
  /// Takes no lock.
  void write_blob(const CacheSnapshot& snapshot, std::size_t index,
                  SnapshotImport::NewFile& file) const;

  CacheMonitor& monitor_;
  CacheSpace& space_;
  Catalog& catalog_ FERRY_GUARDED_BY(cache_mutex);
  UploadQueue& queue_ FERRY_GUARDED_BY(cache_mutex);
  Origins& origins_ FERRY_GUARDED_BY(cache_mutex);
  CacheStorage& storage_;
  StoreLink& link_;
};

}  // namespace ferry::detail
