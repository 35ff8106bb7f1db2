#pragma once

#include <list>
#include <mutex>

#include "fsapi/vfs/file_system.hpp"
#include "offload/volumes/place.hpp"

namespace ferry::detail {

/// The shares that this node's mounts and programs have open. Any thread may call it.
class OpenTrees {
 public:
  void add(const Place& top, const std::shared_ptr<FileSystem>& tree) {
    const std::lock_guard lock(mutex_);
    trees_.remove_if([](const Entry& each) { return each.tree.expired(); });
    trees_.push_back({full_path(top), tree});
  }

  /// How many bytes of each file in `directory` they have in memory.
  std::map<std::string, std::uint64_t> cached_in(const Place& directory) {
    const auto path = full_path(directory);
    std::map<std::string, std::uint64_t> most;
    for (const auto& [top, weak] : all()) {
      const auto tree = is_at_or_below(path, top) ? weak.lock() : nullptr;
      if (!tree) continue;
      for (const auto& [name, bytes] :
           tree->cached_in(path.substr(std::min(path.size(), top.size() + 1))))
        most[name] = std::max(most[name], bytes);
    }
    return most;
  }

  /// Returns once those that overlap `place` know how the changes on their way have fared.
  void await_changes(const Place& place) {
    const auto path = full_path(place);
    for (const auto& [top, weak] : all()) {
      const bool overlaps = is_at_or_below(path, top) || is_at_or_below(top, path);
      if (const auto tree = overlaps ? weak.lock() : nullptr) tree->await_changes();
    }
  }

 private:
  struct Entry {
    std::string top;
    std::weak_ptr<FileSystem> tree;
  };

  std::list<Entry> all() {
    const std::lock_guard lock(mutex_);
    return trees_;
  }

  static std::string full_path(const Place& place) {
    return without_slash((std::filesystem::path(place.origin) / place.path).lexically_normal());
  }

  std::mutex mutex_;
  std::list<Entry> trees_;
};

}  // namespace ferry::detail
