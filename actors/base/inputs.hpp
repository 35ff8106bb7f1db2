#pragma once

#include <cstdint>

#include "actors/base/clock.hpp"

namespace ferry::detail {

/// When a task has heard from other actors, any of which may have told it of a change to a file. A
/// cache must show the task every such change. It does if it has been checked with the file's home
/// since `latest`. It also does if it has been checked since `latest_unversioned`, and has heard of
/// all changes up to `disk_version`.
struct Inputs {
  /// For a caller that may have heard of anything before `time`.
  static Inputs all_until(Time time) { return {time, time, 0}; }

  Time latest;
  /// Of the inputs that did not come with a disk version of the task's home.
  Time latest_unversioned;
  std::uint64_t disk_version = 0;  ///< The highest that came with the other inputs.
};

}  // namespace ferry::detail
