#pragma once

#include "fsapi/backends/store/cache/blob_writer.hpp"

namespace ferry::detail {

/// Opens files, and counts their users. The file layer serves an open blob like any local file,
/// and calls the Backing that comes with it before each read and write.
class OpenBlobs {
 public:
  /// Counts as a user of an item, so that the item's blob stays what it is.
  class Use {
   public:
    enum class Kind : bool { reader, writer };

    Use(OpenBlobs& blobs, ItemPtr item, Kind kind, std::shared_ptr<void> owner = nullptr)
        FERRY_REQUIRES(cache_mutex);
    Use(const Use&) = delete;
    Use& operator=(const Use&) = delete;
    /// Takes the lock.
    ~Use();

   private:
    std::shared_ptr<void> owner_;
    OpenBlobs& blobs_;
    ItemPtr item_;
    Kind kind_;
  };

  OpenBlobs(CacheMonitor& monitor, CacheSpace& space, Catalog& catalog, UploadQueue& queue,
            CacheStorage& storage, StoreLink& link, Namespace& names, Downloader& downloader,
            BlobWriter& writer);

  // As in OfflineCache. The open file holds `owner`, which must keep the cache's parts alive.
  OpenedBlob open(CacheLock& lock, Ino id, int flags, const std::shared_ptr<void>& owner)
      FERRY_REQUIRES(cache_mutex);
  Backed reopen(Ino id, int access_mode, const std::shared_ptr<void>& owner)
      FERRY_REQUIRES(cache_mutex);
  std::optional<OpenedBlob> open_version(CacheLock& lock, const std::string& path,
                                         const std::string& version,
                                         const std::shared_ptr<void>& owner)
      FERRY_REQUIRES(cache_mutex);
  bool read_cached(const std::string& path, const std::string& version, std::uint64_t offset,
                   std::span<char> buffer) FERRY_REQUIRES(cache_mutex);

  [[nodiscard]] ReadCounts reads() const FERRY_REQUIRES(cache_mutex) { return reads_; }

 private:
  class ItemBacking;

  OpenedBlob open_item(const ItemPtr& item, int access_mode, const std::shared_ptr<void>& owner)
      FERRY_REQUIRES(cache_mutex);
  /// `writer` is the Use that ends, if that could write.
  void release(Item& item, const Use* writer) noexcept;

  CacheMonitor& monitor_;
  CacheSpace& space_;
  Catalog& catalog_ FERRY_GUARDED_BY(cache_mutex);
  UploadQueue& queue_ FERRY_GUARDED_BY(cache_mutex);
  CacheStorage& storage_;
  StoreLink& link_;
  Namespace& names_;
  Downloader& downloader_;
  BlobWriter& writer_;
  ReadCounts reads_ FERRY_GUARDED_BY(cache_mutex);
};

}  // namespace ferry::detail
