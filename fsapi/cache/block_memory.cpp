#include "fsapi/cache/block_memory.hpp"

#include "fsapi/vfs/limits.hpp"
#include "persistence/base/heap.hpp"

namespace ferry::detail {
namespace {

constexpr std::size_t spare_bytes = 4 * limits::mib;
/// Returning memory takes time in proportion to the whole heap, so it must be worth it.
constexpr std::size_t least_returned_bytes = 8 * limits::mib;

}  // namespace

void BlockMemory::extend(Buffer& buffer, std::size_t size) {
  if (size > buffer.capacity()) {
    const auto capacity = std::min(2 * size, limits::block_bytes);
    if (capacity == limits::block_bytes && !spares_.empty()) {
      spares_.back().assign(buffer.begin(), buffer.end());
      buffer = std::move(spares_.back());
      spares_.pop_back();
    }
    buffer.reserve(capacity);
  }
  if (size > buffer.size()) buffer.resize(size);
}

void BlockMemory::release(Buffer buffer, std::size_t cache_bytes) {
  if (buffer.capacity() == limits::block_bytes &&
      spares_.size() * limits::block_bytes < spare_bytes) {
    spares_.push_back(std::move(buffer));
    return;
  }
  freed_bytes_ += buffer.capacity();
  if (freed_bytes_ < std::max(cache_bytes / 8, least_returned_bytes)) return;
  freed_bytes_ = 0;
  return_free_memory();
}

}  // namespace ferry::detail
