#pragma once

#include <optional>
#include <vector>

#include "actors/base/clock.hpp"
#include "ferry/detail/ids.hpp"

namespace ferry::detail {

/// Decides which actor of a map gets the next item, as a state machine without I/O.
///
/// Each node gets one actor for each core. An actor is sent as many items as keep it busy for a
/// round trip, so quick items fill the link, and slow ones wait at home for whichever actor is free
/// first.
class MapSchedule {
 public:
  struct Runner {
    NodeId node;
    Address actor;  ///< The caller sets it, when choose() has made the runner.
    bool has_arrived = false;
    bool has_failed = false;
    std::size_t queued = 0;
    std::size_t answers = 0;
    Time free_since;     ///< When it arrived, or gave its last answer.
    Duration service{};  ///< A moving average of the time that an item takes it.
    Duration round_trip{};
  };

  void add_node(const NodeId& node) { nodes_.push_back({node}); }
  [[nodiscard]] bool has_node(const NodeId& node) const;
  /// Whether any item could still be run.
  [[nodiscard]] bool can_run_items() const;

  /// Whether choose() would return a runner.
  [[nodiscard]] bool has_room() const { return least_busy() || node_with_a_free_core(); }
  /// The index of the runner for one more item. It may be a new one, which has no actor yet.
  std::size_t choose();

  void arrived(std::size_t runner, std::size_t cores, Time now);
  void answered(std::size_t runner, Time sent_at, Duration round_trip, Time now);
  /// The runner has ended, or could not start. Its node gets no other.
  void failed(std::size_t runner);

  std::vector<Runner> runners;

 private:
  struct Node {
    NodeId id;
    std::size_t cores = 1;  ///< Until its first runner has arrived.
    std::size_t runners = 0;
    bool has_failed = false;
  };

  [[nodiscard]] std::optional<std::size_t> least_busy() const;
  [[nodiscard]] std::optional<std::size_t> node_with_a_free_core() const;
  Node& node_of(std::size_t runner);

  std::vector<Node> nodes_;
};

}  // namespace ferry::detail
