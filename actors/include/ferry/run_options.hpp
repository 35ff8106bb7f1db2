#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>

#include "ferry/spawn_options.hpp"

namespace ferry {

/// Where and how Node::run_with() and its siblings run a function.
struct RunOptions {
  /// "home", a peer, a pool or "auto".
  std::string node;
  /// Each call is cancelled this long after it is sent, and fails with Errc::timed_out.
  std::optional<std::chrono::nanoseconds> timeout = std::nullopt;
  /// These two are as in SpawnOptions.
  OnHostLoss on_host_loss = OnHostLoss::resume_at_home;
  std::uint32_t restart_limit = 3;
  /// For a map: how many items may have been sent whose results the app has not read.
  std::size_t in_flight = 256;
};

}  // namespace ferry
