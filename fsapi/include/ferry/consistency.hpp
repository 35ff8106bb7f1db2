#pragma once

#include <chrono>
#include <cstdint>
#include <optional>

namespace ferry {

/// How the nodes that share a file pass its bytes on. It changes only the cost: under each, a read
/// sees the last finished write.
enum class Policy : std::uint8_t {
  /// Learns how the nodes take turns, and hands over all that the next one needs, often before it
  /// asks.
  adaptive,
  /// A write ends other nodes' copies. They fetch when they next read.
  write_invalidate,
  /// A write waits until other nodes' copies have it too.
  write_update,
  /// Like write_invalidate, but sends a block once it has been written as often as it was before
  /// its last read elsewhere.
  delayed_update,
};

/// What an opener leaves empty comes from the volume, and then from the file's home.
struct Consistency {
  /// For the whole file, on all nodes. If empty the file keeps its policy, at first adaptive.
  std::optional<Policy> policy;
  /// Reads may miss what other nodes wrote within this time, and in return seldom wait.
  std::optional<std::chrono::milliseconds> relaxation;
};

}  // namespace ferry
