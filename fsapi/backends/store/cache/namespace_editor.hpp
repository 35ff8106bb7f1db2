#pragma once

#include "fsapi/backends/store/cache/downloader.hpp"
#include "fsapi/backends/store/planner/local_changes.hpp"

namespace ferry::detail {

/// Creates, removes and renames. It checks each change as a local disk would, and fetches what must
/// be known first. The change then happens in the catalog, and reaches the store later.
class NamespaceEditor {
 public:
  NamespaceEditor(CacheMonitor& monitor, Catalog& catalog, UploadQueue& queue, Origins& origins,
                  LocalChanges& changes, CacheStorage& storage, StoreLink& link, Namespace& names,
                  Downloader& downloader);

  // As in OfflineCache.
  Ino make(CacheLock& lock, Ino directory, const std::string& name, std::uint32_t mode,
           const std::string& target) FERRY_REQUIRES(cache_mutex);
  std::pair<Ino, bool> find_or_make(CacheLock& lock, Ino directory, const std::string& name,
                                    std::uint32_t permissions) FERRY_REQUIRES(cache_mutex);
  void remove(CacheLock& lock, Ino directory, const std::string& name,
              std::optional<bool> is_directory) FERRY_REQUIRES(cache_mutex);
  void rename(CacheLock& lock, Ino directory, const std::string& name, Ino new_directory,
              const std::string& new_name, bool replaces) FERRY_REQUIRES(cache_mutex);
  void set_attributes(Ino id, std::optional<std::uint32_t> permissions,
                      std::optional<std::chrono::nanoseconds> modified) FERRY_REQUIRES(cache_mutex);
  std::size_t discard(CacheLock& lock, const std::string& top) FERRY_REQUIRES(cache_mutex);

  // A watcher hears of each rename of a directory.
  void add_watcher(const MoveWatcher& watcher) FERRY_REQUIRES(cache_mutex) {
    move_watchers_.insert(&watcher);
  }
  void remove_watcher(const MoveWatcher& watcher) FERRY_REQUIRES(cache_mutex) {
    move_watchers_.erase(&watcher);
  }

 private:
  Ino create(Item& parent, const std::string& name, std::uint32_t mode, const std::string& target)
      FERRY_REQUIRES(cache_mutex);
  /// Learns whether a directory is empty. Fetches a file that is open, so that it goes on working
  /// once the store has it no more.
  void prepare_to_unlink(CacheLock& lock, const ItemPtr& item) FERRY_REQUIRES(cache_mutex);
  void end_change() FERRY_REQUIRES(cache_mutex);

  CacheMonitor& monitor_;
  Catalog& catalog_ FERRY_GUARDED_BY(cache_mutex);
  UploadQueue& queue_ FERRY_GUARDED_BY(cache_mutex);
  Origins& origins_ FERRY_GUARDED_BY(cache_mutex);
  LocalChanges& changes_ FERRY_GUARDED_BY(cache_mutex);
  CacheStorage& storage_;
  StoreLink& link_;
  Namespace& names_;
  Downloader& downloader_;
  std::set<const MoveWatcher*> move_watchers_ FERRY_GUARDED_BY(cache_mutex);
};

}  // namespace ferry::detail
