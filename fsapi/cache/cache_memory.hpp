#pragma once

#include "fsapi/cache/budget.hpp"
#include "fsapi/cache/read_counts.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// The memory that all of a node's block caches share. One mutex guards the budget and every
/// BlockCache that uses it, because making room in one cache evicts from the others. The network
/// thread takes that mutex, so never wait for a disk while holding it.
struct CacheMemory {
  explicit CacheMemory(std::size_t capacity) : budget(capacity) {}

  Mutex mutex;
  Budget budget FERRY_GUARDED_BY(mutex);
  ReadCounts reads FERRY_GUARDED_BY(mutex);
};

}  // namespace ferry::detail
