#include "actors/runtime/map_schedule.hpp"

#include <algorithm>

#include "actors/base/limits.hpp"

namespace ferry::detail {
namespace {

/// What a call takes besides the link.
constexpr std::chrono::milliseconds call_overhead{1};
/// An actor whose items take this many round trips loses little by idling for one.
constexpr int long_item_round_trips = 20;
/// A few quick items are no proof that all are, so each answer allows only so many more in a queue.
constexpr std::size_t queue_growth = 16;
constexpr std::size_t averaged_answers = 8;

std::size_t queue_limit(const MapSchedule::Runner& runner) {
  const auto round_trip = runner.round_trip + call_overhead;
  if (runner.answers == 0 || runner.service > long_item_round_trips * round_trip) return 1;
  const auto fill = round_trip / std::max(runner.service, Duration(1));
  return std::min(2 + static_cast<std::size_t>(fill), queue_growth * runner.answers);
}

}  // namespace

bool MapSchedule::has_node(const NodeId& node) const {
  return std::ranges::find(nodes_, node, &Node::id) != nodes_.end();
}

bool MapSchedule::can_run_items() const {
  return node_with_a_free_core() || !std::ranges::all_of(runners, &Runner::has_failed);
}

std::optional<std::size_t> MapSchedule::least_busy() const {
  const auto backlog = [](const Runner& runner) {
    return std::pair(static_cast<Duration::rep>(runner.queued) * runner.service, runner.queued);
  };
  std::optional<std::size_t> best;
  for (std::size_t index = 0; index < runners.size(); ++index) {
    const auto& runner = runners[index];
    if (runner.has_failed || runner.queued >= queue_limit(runner)) continue;
    if (!best || backlog(runner) < backlog(runners[*best])) best = index;
  }
  return best;
}

std::optional<std::size_t> MapSchedule::node_with_a_free_core() const {
  const auto found = std::ranges::find_if(
      nodes_, [](const Node& node) { return !node.has_failed && node.runners < node.cores; });
  return found != nodes_.end() ? std::optional<std::size_t>(found - nodes_.begin()) : std::nullopt;
}

std::size_t MapSchedule::choose() {
  auto chosen = least_busy();
  if (const auto free = node_with_a_free_core(); free && (!chosen || runners[*chosen].queued > 0)) {
    ++nodes_[*free].runners;
    chosen = runners.size();
    runners.push_back({nodes_[*free].id});
  }
  ++runners.at(chosen.value()).queued;
  return *chosen;
}

MapSchedule::Node& MapSchedule::node_of(std::size_t runner) {
  return *std::ranges::find(nodes_, runners[runner].node, &Node::id);
}

void MapSchedule::arrived(std::size_t runner, std::size_t cores, Time now) {
  runners[runner].has_arrived = true;
  runners[runner].free_since = now;
  node_of(runner).cores = std::clamp<std::size_t>(cores, 1, limits::map_actors_per_node);
}

void MapSchedule::answered(std::size_t runner, Time sent_at, Duration round_trip, Time now) {
  auto& answering = runners[runner];
  const auto began = std::max(std::exchange(answering.free_since, now), sent_at + round_trip);
  const auto took = std::max(now - began, Duration::zero());
  const auto weight = static_cast<Duration::rep>(std::min(++answering.answers, averaged_answers));
  answering.service += (took - answering.service) / weight;
  answering.round_trip = round_trip;
  --answering.queued;
}

void MapSchedule::failed(std::size_t runner) {
  runners[runner].has_failed = true;
  node_of(runner).has_failed = true;
}

}  // namespace ferry::detail
