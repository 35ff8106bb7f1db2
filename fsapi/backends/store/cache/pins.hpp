#pragma once

#include "fsapi/backends/store/cache/open_blobs.hpp"

namespace ferry::detail {

/// Keeps pinned files and directories ready for use offline: fetched whole, and refreshed from time
/// to time. The CacheSpace never evicts them.
class Pins {
 public:
  Pins(CacheMonitor& monitor, CacheSpace& space, Catalog& catalog, LocalChanges& changes,
       CacheStorage& storage, StoreLink& link, Namespace& names, Downloader& downloader,
       OpenBlobs& blobs);

  /// Makes the pins of earlier runs due for a refresh.
  void recover() FERRY_REQUIRES(cache_mutex);
  /// Starts no more refreshes, and waits for one that is running. The caller must not hold the
  /// lock.
  void stop() { refresher_.stop(); }

  // As in OfflineCache.
  void pin(CacheLock& lock, const std::string& path) FERRY_REQUIRES(cache_mutex);
  void unpin(CacheLock& lock, const std::string& path) FERRY_REQUIRES(cache_mutex);
  void refresh(CacheLock& lock, const std::string& top) FERRY_REQUIRES(cache_mutex);

  void fetch(CacheLock& lock, const std::string& path) FERRY_REQUIRES(cache_mutex);
  [[nodiscard]] bool has_any() const FERRY_REQUIRES(cache_mutex);
  /// As in OfflineCache. A refresh that took long is not repeated soon.
  void refresh_soon() FERRY_REQUIRES(cache_mutex);

  /// Has all pins refreshed in the background, at `time` or as soon after as the link allows.
  void refresh_by(Time time) FERRY_REQUIRES(cache_mutex);
  /// Call it when the link may allow a refresh earlier than before.
  void reschedule() FERRY_REQUIRES(cache_mutex);
  [[nodiscard]] bool is_refresh_planned() const FERRY_REQUIRES(cache_mutex) {
    return due_ != never;
  }
  [[nodiscard]] bool is_fetching() const FERRY_REQUIRES(cache_mutex) { return !fetching_.empty(); }
  [[nodiscard]] std::uint64_t bytes_to_fetch() const FERRY_REQUIRES(cache_mutex);

 private:
  /// Returns when to look again.
  Time refresh_if_due();
  [[nodiscard]] Time next_refresh() const FERRY_REQUIRES(cache_mutex);
  void fetch_tree(CacheLock& lock, const ItemPtr& top) FERRY_REQUIRES(cache_mutex);
  /// `began` is when the fetch of the file's tree began.
  void fetch_file(const ItemPtr& listed, Time began) FERRY_EXCLUDES(cache_mutex);
  void collect_files(CacheLock& lock, const ItemPtr& item, std::vector<ItemPtr>& files)
      FERRY_REQUIRES(cache_mutex);

  CacheMonitor& monitor_;
  CacheSpace& space_;
  Catalog& catalog_ FERRY_GUARDED_BY(cache_mutex);
  LocalChanges& changes_ FERRY_GUARDED_BY(cache_mutex);
  CacheStorage& storage_;
  StoreLink& link_;
  Namespace& names_;
  Downloader& downloader_;
  OpenBlobs& blobs_;
  Duration refresh_time_ FERRY_GUARDED_BY(cache_mutex){};  ///< How long the last refresh took.
  Time due_ FERRY_GUARDED_BY(cache_mutex) = never;
  std::list<std::vector<ItemPtr>> fetching_
      FERRY_GUARDED_BY(cache_mutex);  ///< The files of each running fetch_tree().
  RecurringJob refresher_{[this] { return refresh_if_due(); }};
};

}  // namespace ferry::detail
