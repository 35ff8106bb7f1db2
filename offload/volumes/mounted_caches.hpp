#pragma once

#include <list>

#include "fsapi/vfs/file_system.hpp"
#include "offload/volumes/volume_path.hpp"
#include "persistence/base/mutex.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {

/// The caches through which this node's mounts and programs use shares and disks. Any thread may
/// call it.
class MountedCaches {
 public:
  void add(const VolumePath& top, const std::shared_ptr<FileSystem>& cache) {
    const MutexLock lock(mutex_);
    caches_.remove_if([](const Entry& each) { return each.cache.expired(); });
    caches_.push_back({full_path(top), cache});
  }

  /// A spelling that is the same on every node of the device.
  static std::string full_path(const VolumePath& target) {
    return without_slash((std::filesystem::path(target.origin) / target.path).lexically_normal());
  }

  /// How many bytes of each file in a directory the caches have in memory, by its full_path().
  std::map<std::string, std::uint64_t> cached_in(const std::string& path) {
    std::map<std::string, std::uint64_t> most;
    for (const auto& [top, weak] : all()) {
      const auto cache = is_at_or_below(path, top) ? weak.lock() : nullptr;
      if (!cache) continue;
      for (const auto& [name, bytes] :
           cache->cached_in(path.substr(std::min(path.size(), top.size() + 1))))
        most[name] = std::max(most[name], bytes);
    }
    return most;
  }

  /// Returns once each cache that overlaps `target` knows whether the changes that it has sent
  /// were made.
  void await_changes(const VolumePath& target) {
    const auto path = full_path(target);
    for (const auto& [top, weak] : all()) {
      const bool overlaps = is_at_or_below(path, top) || is_at_or_below(top, path);
      if (const auto cache = overlaps ? weak.lock() : nullptr) cache->await_changes();
    }
  }

 private:
  struct Entry {
    std::string top;
    std::weak_ptr<FileSystem> cache;
  };

  std::list<Entry> all() {
    const MutexLock lock(mutex_);
    return caches_;
  }

  Mutex mutex_;
  std::list<Entry> caches_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
