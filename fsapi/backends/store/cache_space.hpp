#pragma once

#include <filesystem>

#include "fsapi/backends/store/cache_mutex.hpp"
#include "fsapi/backends/store/catalog.hpp"
#include "persistence/base/disk_space.hpp"

namespace ferry::detail {

/// The disk space that the caches of all a node's remote volumes share. They share one mutex too,
/// because each may evict from the others.
class CacheSpace {
 public:
  /// The cache that an item belongs to.
  class Owner {
   public:
    /// Frees as much of `items` as no reader needs just now.
    virtual void evict(const std::vector<Item*>& items) FERRY_REQUIRES(cache_mutex) = 0;

   protected:
    ~Owner() = default;
  };

  /// `directory` is on the disk of the caches. `remedy` tells users how to raise the limit.
  CacheSpace(std::filesystem::path directory, std::uint64_t limit, const char* remedy)
      : directory_(std::move(directory)), limit_(limit), remedy_(remedy) {}

  Mutex mutex;  ///< `cache_mutex` in annotations.

  struct Usage {
    std::uint64_t used = 0;
    std::uint64_t limit = 0;
  };
  // These two take the mutex, and the analysis cannot tell that it is `cache_mutex`.
  [[nodiscard]] Usage usage() FERRY_UNCHECKED_LOCKING;
  /// Evicts what is over the new limit.
  void change_limit(std::uint64_t limit) FERRY_UNCHECKED_LOCKING;

  [[nodiscard]] std::uint64_t limit() const FERRY_REQUIRES(cache_mutex) { return limit_; }
  [[nodiscard]] std::uint64_t used() const FERRY_REQUIRES(cache_mutex) { return used_; }
  /// The bytes that nothing can evict: unsent or pinned.
  [[nodiscard]] std::uint64_t fixed() const FERRY_REQUIRES(cache_mutex);
  void set_limit(std::uint64_t limit) FERRY_REQUIRES(cache_mutex) { limit_ = limit; }
  /// Sets how many bytes `item` takes.
  void charge(Owner& owner, Item& item, std::uint64_t bytes) FERRY_REQUIRES(cache_mutex);
  void forget(const Owner& owner) FERRY_REQUIRES(cache_mutex);

  /// Evicts until `bytes` more are within the limit, and returns whether they are.
  bool make_room(std::uint64_t bytes) FERRY_REQUIRES(cache_mutex);
  /// Evicts until the disk has `bytes` free and some to spare. Returns whether the bytes fit.
  bool make_disk_room(std::uint64_t bytes) FERRY_REQUIRES(cache_mutex);
  /// Whether the disk would have `bytes` free, if all were evicted that can be.
  [[nodiscard]] bool could_fit_on_disk(std::uint64_t bytes) const FERRY_REQUIRES(cache_mutex);
  /// How far a reader of `item` may fetch ahead. Those bytes are never evicted, so they must fit
  /// both the cache and its disk. It asks the disk at most once a second.
  [[nodiscard]] std::uint64_t read_ahead_limit(const Item& item) FERRY_REQUIRES(cache_mutex);
  [[nodiscard]] Error full(const std::string& what) const FERRY_REQUIRES(cache_mutex);
  [[nodiscard]] Error disk_full() const;

 private:
  DiskSpace measure_disk() FERRY_REQUIRES(cache_mutex);
  /// Evicts what is worth least, until `bytes` are freed or nothing more can go.
  void evict(std::uint64_t bytes) FERRY_REQUIRES(cache_mutex);

  std::filesystem::path directory_;
  std::uint64_t limit_ FERRY_GUARDED_BY(cache_mutex);
  const char* remedy_;
  std::uint64_t used_ FERRY_GUARDED_BY(cache_mutex) = 0;
  std::map<Item*, Owner*> occupants_ FERRY_GUARDED_BY(cache_mutex);
  std::uint64_t free_disk_bytes_ FERRY_GUARDED_BY(cache_mutex) = 0;
  Time measured_at_ FERRY_GUARDED_BY(cache_mutex) = long_ago;
};

}  // namespace ferry::detail
