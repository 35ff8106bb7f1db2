// The shared memory through which one process works on a memory volume without asking its node.
//
// The process answers calls from its own cache, and queues each change as the request that it would
// have sent. The node replays the queue before anybody else reads, and ends the fast path before
// anybody else changes anything. One atomic word, `head`, decides which came first. So neither side
// ever waits for the other, and a process may die at any point.
#pragma once

#include <atomic>

#include "fsapi/frontends/preload/protocol.hpp"

namespace ferry::preload {

struct FastPathMemory {
  static constexpr std::uint64_t has_ended = std::uint64_t{1} << 63U;
  static constexpr std::size_t ring_bytes = std::size_t{512} << 10U;
  static constexpr std::size_t most_contested = 32;

  /// How many bytes have been queued, and `has_ended`.
  alignas(64) std::atomic<std::uint64_t> head;
  alignas(64) std::atomic<std::uint64_t> tail;  ///< How many have been replayed.
  std::atomic<std::uint32_t> is_asleep;         ///< A futex. Whoever clears it wakes the node.

  std::uint64_t first_ino;     ///< For new files, in order.
  std::uint64_t first_handle;  ///< For its own opens, in order.
  uid_t user;
  gid_t group;
  std::array<std::uint64_t, most_contested> contested;  ///< Inodes that are left to the node.

  /// Each Request is followed by its `first`. `times[0]` is when it was made.
  std::array<char, ring_bytes> ring;
};

}  // namespace ferry::preload
