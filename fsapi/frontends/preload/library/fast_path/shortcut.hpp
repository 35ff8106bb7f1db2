#pragma once

#include "fsapi/frontends/preload/fast_path_memory.hpp"
#include "fsapi/frontends/preload/library/fast_path/cache.hpp"
#include "fsapi/frontends/preload/library/fast_path/fast_path.hpp"

namespace ferry::preload {

struct FastPath {
  FastPathMemory* shared = nullptr;
  FastPathCache* cache = nullptr;
  std::uint64_t map = 0;
  std::uint64_t head = 0;
  std::uint64_t next_ino = 0;
  std::uint64_t next_handle = 0;

  [[nodiscard]] bool has_ended() const {
    return shared->head.load(std::memory_order_acquire) != head;
  }
};

/// Answers `call` exactly as the node would, and only where that is sure to succeed. Returns false
/// if the node must be asked, and then has changed nothing there.
bool take_shortcut(FastPath& fast_path, Call& call);

}  // namespace ferry::preload
