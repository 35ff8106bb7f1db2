#pragma once

#include "fsapi/backends/store/cache/uploader.hpp"

namespace ferry::detail {

/// Looks up names and lists directories. It answers from the catalog while that is fresh or the
/// store is out of reach, and otherwise asks the store and has the answer merged.
class Namespace {
 public:
  Namespace(CacheMonitor& monitor, JobGroup& jobs, Catalog& catalog, const Origins& origins,
            CacheStorage& storage, StoreLink& link, Merger& merger, Uploader& uploader);

  // As in OfflineCache.
  void reach(CacheLock& lock, const std::string& path) FERRY_REQUIRES(cache_mutex);
  void expire() FERRY_REQUIRES(cache_mutex);
  Ino find(CacheLock& lock, Ino directory, const std::string& name) FERRY_REQUIRES(cache_mutex);
  ItemStatus status(CacheLock& lock, Ino id) FERRY_REQUIRES(cache_mutex);
  std::vector<ItemStatus> list(CacheLock& lock, Ino directory, bool wants_sizes)
      FERRY_REQUIRES(cache_mutex);

  ItemPtr resolve(CacheLock& lock, const std::string& path) FERRY_REQUIRES(cache_mutex);
  /// Null if there is none.
  ItemPtr child(CacheLock& lock, const ItemPtr& directory, const std::string& name)
      FERRY_REQUIRES(cache_mutex);
  /// As relist(), unless the last listing is fresh, or has to do because the store is out of reach.
  void freshen_listing(CacheLock& lock, const ItemPtr& directory) FERRY_REQUIRES(cache_mutex);
  void relist(CacheLock& lock, const ItemPtr& directory) FERRY_REQUIRES(cache_mutex);
  /// Asks the store for the file's version, unless the store has shown that within `oldest`. A
  /// newer version may take the item's name.
  void validate(CacheLock& lock, const ItemPtr& item, Duration oldest) FERRY_REQUIRES(cache_mutex);
  /// The `oldest` for a file that is about to be read.
  [[nodiscard]] Duration freshness_to_read(const Item& item) const FERRY_REQUIRES(cache_mutex);
  /// For an open file of which nothing has been read: makes it the version that the store has now.
  void switch_to_current_version(CacheLock& lock, const ItemPtr& item) FERRY_REQUIRES(cache_mutex);

 private:
  using RequestIn = std::function<void(ObjectStore&, const std::string& directory_path)>;
  struct Stat {
    Time as_of;
    std::optional<EntryInfo> info;
  };

  /// As child(), whatever the OfflineUse.
  ItemPtr look_up(CacheLock& lock, const ItemPtr& directory, const std::string& name)
      FERRY_REQUIRES(cache_mutex);
  /// Whether the OfflineUse allows the answer that `directory` has `found`, which may be null.
  [[nodiscard]] bool may_answer(const Item& directory, const Item* found) const
      FERRY_REQUIRES(cache_mutex);
  /// Runs a request about the path that `directory` has in the store, again if the directory is
  /// moved there meanwhile. Returns when the request began, or nothing if the store lacks the
  /// directory.
  std::optional<Time> ask_in(CacheLock& lock, const Item& directory, const RequestIn& request)
      FERRY_REQUIRES(cache_mutex);
  std::optional<Stat> stat_in(CacheLock& lock, const Item& directory, const std::string& path)
      FERRY_REQUIRES(cache_mutex);
  void look_up_path(CacheLock& lock, const ItemPtr& directory, const std::string& path)
      FERRY_REQUIRES(cache_mutex);
  void restat(CacheLock& lock, const ItemPtr& directory, const std::string& name, Occasion occasion)
      FERRY_REQUIRES(cache_mutex);
  void learn_size(CacheLock& lock, const ItemPtr& item) FERRY_REQUIRES(cache_mutex);
  void relist_in_background(const ItemPtr& directory) FERRY_REQUIRES(cache_mutex);
  /// Whether a listing proves nothing about `name`, so that the store must be asked for it by name.
  [[nodiscard]] bool may_be_hidden(const std::string& name) const FERRY_REQUIRES(cache_mutex);

  CacheMonitor& monitor_;
  JobGroup& jobs_;
  Catalog& catalog_ FERRY_GUARDED_BY(cache_mutex);
  const Origins& origins_ FERRY_GUARDED_BY(cache_mutex);
  CacheStorage& storage_;
  StoreLink& link_;
  Merger& merger_;
  Uploader& uploader_;
  std::size_t background_listings_ FERRY_GUARDED_BY(cache_mutex) = 0;
};

}  // namespace ferry::detail
