#pragma once

#include <cstddef>
#include <vector>

namespace ferry::detail {

/// Gives out the memory of cached blocks, so that the process takes little more than they do.
///
/// glibc has an arena for each thread, and keeps freed memory for the arena that it came from. Each
/// thread that ever fills the cache could so come to hold a cache's worth. Therefore whole blocks
/// are used again by whichever thread comes next, and other freed memory goes back to the system.
///
/// CacheMemory::mutex guards it.
class BlockMemory {
 public:
  using Buffer = std::vector<std::byte>;

  /// Makes `buffer` at least `size` bytes long, where that is at most one block.
  void extend(Buffer& buffer, std::size_t size);
  /// `cache_bytes` is the budget's capacity, of which an eighth may lie unused.
  void release(Buffer buffer, std::size_t cache_bytes);

 private:
  std::vector<Buffer> spares_;
  std::size_t freed_bytes_ = 0;  ///< Since memory last went back to the system.
};

}  // namespace ferry::detail
