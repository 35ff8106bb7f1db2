#pragma once

#include <filesystem>
#include <mutex>
#include <set>

#include "fsapi/backends/store/catalog.hpp"

namespace ferry::detail {

class OfflineCache;

/// The disk space that the caches of all a node's remote volumes share, and their one lock.
class CacheSpace {
 public:
  /// `directory` is on the disk of the caches. `remedy` tells users how to raise the limit.
  CacheSpace(std::filesystem::path directory, std::uint64_t limit, const char* remedy)
      : directory_(std::move(directory)), limit_(limit), remedy_(remedy) {}

  std::mutex mutex;

  // The rest needs the lock.
  [[nodiscard]] std::uint64_t limit() const { return limit_; }
  [[nodiscard]] std::uint64_t used() const { return used_; }
  /// What nothing can evict: unsent or pinned.
  [[nodiscard]] std::uint64_t fixed() const;
  void set_limit(std::uint64_t limit) { limit_ = limit; }
  void charge(OfflineCache& offline_cache, Item& item, std::uint64_t bytes);
  void forget(const OfflineCache& offline_cache);

  /// Evicts until `bytes` more are within the limit, and returns whether they are.
  bool make_room(std::uint64_t bytes);
  /// Evicts until the disk has `bytes` free and some to spare. Returns whether the bytes fit.
  bool make_disk_room(std::uint64_t bytes);
  /// Whether the disk would have `bytes` free, if all were evicted that can be.
  [[nodiscard]] bool could_fit_on_disk(std::uint64_t bytes) const;
  [[nodiscard]] Error full(const std::string& what) const;
  [[nodiscard]] Error disk_full() const;

 private:
  /// Evicts what is worth least, until `bytes` are freed or nothing more can go.
  void evict(std::uint64_t bytes);

  std::filesystem::path directory_;
  std::uint64_t limit_;
  const char* remedy_;
  std::uint64_t used_ = 0;
  std::map<Item*, OfflineCache*> occupants_;
};

}  // namespace ferry::detail
