#pragma once

#include "actors/wire/frames.hpp"

namespace ferry::detail {

/// Where one run of a recorded task has got to. A run lasts from an activation until the task
/// leaves that host or is lost there.
struct RunPoint {
  std::uint64_t task = 0;  ///< Half of the task's secret.
  Epoch epoch{};
  std::uint64_t run = 0;               ///< Random.
  std::uint32_t first_generation = 0;  ///< That of the Snapshot from which the run began.
  std::uint32_t generation = 0;        ///< That of the run's latest Snapshot.

  /// Whether `other` is in a lost run, and later than the snapshot from which this run began. What
  /// the task did at `other` is then no part of this run's past.
  [[nodiscard]] bool supersedes(const RunPoint& other) const {
    return other.task == task && other.run != run && other.epoch <= epoch &&
           other.generation >= first_generation;
  }
  bool operator==(const RunPoint&) const = default;
  FERRY_FIELDS(task, epoch, run, first_generation, generation)
};

}  // namespace ferry::detail
