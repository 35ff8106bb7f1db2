#pragma once

#include "fsapi/cache/block_cache.hpp"
#include "fsapi/cache/cache_memory.hpp"
#include "fsapi/vfs/status.hpp"

namespace ferry::detail {

/// The clean bytes from connections that have ended, kept for the next connection to the same home.
/// They stay in the node's budget. The caller of put() and take() holds CacheMemory::mutex.
class RetainedCache {
 public:
  explicit RetainedCache(std::shared_ptr<CacheMemory> memory) : memory_(std::move(memory)) {}
  RetainedCache(const RetainedCache&) = delete;
  RetainedCache& operator=(const RetainedCache&) = delete;
  /// Takes the lock itself.
  ~RetainedCache();

  void put(const NodeId& home, const Status& status, std::shared_ptr<BlockCache> bytes);
  /// Null unless the file's size and times are what they were at put().
  std::shared_ptr<BlockCache> take(const NodeId& home, const Status& status);

 private:
  struct RetainedFile {
    std::tuple<std::uint64_t, Moment, Moment> stamp;
    std::shared_ptr<BlockCache> bytes;
  };

  std::shared_ptr<CacheMemory> memory_;
  std::map<std::pair<NodeId, Identity>, RetainedFile> files_;
};

}  // namespace ferry::detail
