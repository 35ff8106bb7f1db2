#pragma once

#include "fsapi/backends/store/cache/downloader.hpp"
#include "fsapi/backends/store/planner/local_changes.hpp"

namespace ferry::detail {

/// Changes the contents of files. It finds room for each write, and keeps each record true as to
/// whether the blob is a whole new version or only the start of one.
class BlobWriter {
 public:
  BlobWriter(CacheMonitor& monitor, CacheSpace& space, Catalog& catalog, UploadQueue& queue,
             LocalChanges& changes, CacheStorage& storage, StoreLink& link, Downloader& downloader);

  /// Returns once the cache has room, and the blob is whole unless the store takes patches. A
  /// failure is noted in the item.
  void prepare(CacheLock& lock, const ItemPtr& item, Backing::Edit edit)
      FERRY_REQUIRES(cache_mutex);
  /// Has `make` change the blob.
  void edit(const ItemPtr& item, Backing::Edit edit, const std::function<Result<>()>& make)
      FERRY_EXCLUDES(cache_mutex);
  /// After an fsync of the blob.
  void synced(CacheLock& lock, Item& item) FERRY_REQUIRES(cache_mutex);
  /// A file that was emptied to be written anew is complete. Makes its blob durable.
  void end_rewrite(CacheLock& lock, Item& item) const FERRY_REQUIRES(cache_mutex);
  void last_writer_closed(CacheLock& lock, Item& item) FERRY_REQUIRES(cache_mutex);
  /// The writer has been cut off, so a rewrite that is under way will never be complete.
  void interrupt(Ino id) FERRY_REQUIRES(cache_mutex);

 private:
  void wait_for_room(CacheLock& lock, std::uint64_t growth, std::uint64_t written)
      FERRY_REQUIRES(cache_mutex);
  void note_failure(Item& item, Backing::Edit edit) FERRY_REQUIRES(cache_mutex);

  CacheMonitor& monitor_;
  CacheSpace& space_;
  Catalog& catalog_ FERRY_GUARDED_BY(cache_mutex);
  UploadQueue& queue_ FERRY_GUARDED_BY(cache_mutex);
  LocalChanges& changes_ FERRY_GUARDED_BY(cache_mutex);
  CacheStorage& storage_;
  StoreLink& link_;
  Downloader& downloader_;
};

}  // namespace ferry::detail
