// FERRY_SEED=n replays one seed of a seeded test, and FERRY_SEEDS=n runs the first n.
#pragma once

#include <gtest/gtest.h>

#include <cstdlib>
#include <stdexcept>
#include <string>

#include "tests/simulation/dice.hpp"

namespace ferry::test {

/// Ends the run of one seed from anywhere inside a simulation.
inline void require(bool holds, const char* violation) {
  if (!holds) throw std::logic_error(violation);
}

/// One seed need not meet every case that a test expects of all its seeds together.
inline bool is_replay() { return std::getenv("FERRY_SEED") != nullptr; }

/// Calls `run(dice)` for each seed, and stops at the first that fails.
template <class Run>
void for_each_seed(std::uint64_t count, Run run) {
  std::uint64_t first = 1;
  if (const char* seeds = std::getenv("FERRY_SEEDS")) count = std::stoull(seeds);
  if (const char* seed = std::getenv("FERRY_SEED")) {
    first = std::stoull(seed);
    count = 1;
  }
  for (auto seed = first; seed < first + count && !testing::Test::HasFailure(); ++seed) {
    SCOPED_TRACE("replay with FERRY_SEED=" + std::to_string(seed));
    Dice dice(seed);
    try {
      run(dice);
    } catch (const std::exception& error) {
      ADD_FAILURE() << error.what();
    }
  }
}

}  // namespace ferry::test
