#pragma once

#include <chrono>
#include <optional>
#include <string>

#include "bench/consistency/schedule.hpp"
#include "ferry/consistency.hpp"

namespace ferry::bench {

/// How the files of a replay are kept consistent.
struct Regime {
  std::string name;
  std::optional<Policy> policy;  ///< None for the oracle.
  std::chrono::seconds relaxation{0};
};

/// Latencies are means. A figure with nothing to divide by is not finite.
struct Figures {
  double read_ms = 0;
  double write_ms = 0;  ///< With appends and truncates.
  double mean_ms = 0;
  double link_bytes = 0;
  double overwrites_per_transfer = 0;
};

/// Makes two nodes of its own, so several can run at once. Throws if a read without relaxation
/// is stale, or if a file ends up wrong at its home.
Figures replay(const Trace& trace, Split split, const Regime& regime);

}  // namespace ferry::bench
