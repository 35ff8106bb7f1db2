#pragma once

#include "fsapi/backends/store/cache/cache_storage.hpp"
#include "fsapi/backends/store/planner/origins.hpp"

namespace ferry::detail {

/// Why the store was asked about a name.
enum class Occasion : std::uint8_t { lookup, open, first_read };

/// Brings what the store says about names into the catalog, without harm to local changes.
class Merger {
 public:
  /// Both are called with the lock.
  struct Events {
    /// The store has a newer version of a pinned file, which keeps its old contents for now.
    std::function<void()> pinned_file_outdated;
    std::function<void()> pinned_item_added;
  };

  Merger(Catalog& catalog, UploadQueue& queue, Origins& origins, CacheStorage& storage,
         Events events)
      : catalog_(catalog),
        queue_(queue),
        origins_(origins),
        storage_(storage),
        events_(std::move(events)) {}

  /// Runs a request whose answer is to be merged. Returns when the request began.
  Time observe(const std::function<void()>& request) FERRY_REQUIRES(cache_mutex);
  /// This node may have changed `path` in the store, so answers that are under way are stale there.
  void note_own_change(const std::string& path) FERRY_REQUIRES(cache_mutex);
  /// `directory` must have an origin. A null `info` says that the store lacks the name.
  void merge(Item& directory, const std::string& name, const EntryInfo* info, Time as_of,
             Occasion occasion = Occasion::lookup) FERRY_REQUIRES(cache_mutex);

 private:
  void merge_file(Item& item, const EntryInfo& info, Time as_of, Occasion occasion)
      FERRY_REQUIRES(cache_mutex);
  ItemPtr add(Item& directory, const std::string& name, const EntryInfo& info, Time as_of)
      FERRY_REQUIRES(cache_mutex);

  Catalog& catalog_ FERRY_GUARDED_BY(cache_mutex);
  UploadQueue& queue_ FERRY_GUARDED_BY(cache_mutex);
  Origins& origins_ FERRY_GUARDED_BY(cache_mutex);
  CacheStorage& storage_;
  Events events_;
  std::size_t observations_ FERRY_GUARDED_BY(cache_mutex) = 0;
  /// When this node changed each path, during the running observations.
  std::map<std::string, Time> own_changes_ FERRY_GUARDED_BY(cache_mutex);
};

}  // namespace ferry::detail
