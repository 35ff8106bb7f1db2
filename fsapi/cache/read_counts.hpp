#pragma once

#include <cstdint>

namespace ferry::detail {

/// The reads of one cache. A miss is a read that had to wait for the network.
struct ReadCounts {
  std::uint64_t hits = 0;
  std::uint64_t misses = 0;

  void add(bool is_hit) { ++(is_hit ? hits : misses); }
};

}  // namespace ferry::detail
