// How a node chooses where its actors run. docs/placement.md has the method.
#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "ferry/locker_options.hpp"

namespace ferry {

enum class Favour : std::uint8_t { time, battery, data };

/// The work that an actor has ahead of it, until it is placed again or stops.
struct Job {
  /// In any unit that its time grows with, such as pixels. Use one unit for all jobs of a kind.
  double size = 1;
  /// Keeps apart what is learnt about different work of one actor type.
  std::string kind;
  /// The size of the jobs that wait to be placed after it. With enough of them a slow node helps.
  double queued = 0;
  /// By default the node's. If that has none either: data on a metered link, else battery while
  /// that is at 20% or less, else time.
  std::optional<Favour> favour;
};

/// What a job would take on one node.
struct Estimate {
  using Seconds = std::chrono::duration<double>;

  std::string node;  ///< "home", or a peer that is connected.
  bool is_current = false;
  bool is_measured = false;  ///< Otherwise `work` is a guess.
  Seconds work{};            ///< In its handlers.
  Seconds wait{};            ///< For the jobs that were placed there before it.
  Seconds round_trips{};
  Seconds transfer{};
  std::uint64_t bytes = 0;  ///< Of state, code, messages, uncached file bytes and writes.

  [[nodiscard]] Seconds total() const { return work + wait + round_trips + transfer; }
};

struct Situation {
  std::string type;
  Job job;  ///< With its `favour` filled in.
  std::vector<Estimate> estimates;
  /// How long ago this actor was last placed on another node. Empty if it has never been placed.
  std::optional<Estimate::Seconds> since_move;
  /// The home's, from the system or from Node::set_power().
  Power power = {};
};

struct Decision {
  std::string node;
  std::string reason;
};

/// Called for one actor at a time, on any thread.
using PlacementPolicy = std::function<Decision(const Situation&)>;

/// The policy of a node that is given none.
Decision choose_node(const Situation& situation);

}  // namespace ferry
