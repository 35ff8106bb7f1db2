// Deals a trace's events to two nodes, and works out what the oracle is told.
#pragma once

#include <algorithm>
#include <array>
#include <map>
#include <vector>

#include "bench/traces/trace.hpp"
#include "fsapi/vfs/range_set.hpp"

namespace ferry::bench {

enum class Split : std::uint8_t { thread, procedure };

/// Indexes arrays of two.
enum Side : std::uint8_t { device, cloud };

struct Step {
  Event event;
  Side side = device;
  /// Set where a side's turn on the file ends: what the other side reads and writes in its next
  /// turn, out of all that this side has touched.
  std::vector<detail::Range> next_read_elsewhere;
  std::vector<detail::Range> next_written_elsewhere;
};

inline std::map<std::uint64_t, std::size_t> events_by_thread(const Trace& trace) {
  std::map<std::uint64_t, std::size_t> counts;
  for (const auto& event : trace.events) ++counts[event.thread];
  return counts;
}

/// From the busiest thread down, each joins the side that has fewer events so far.
inline void split_by_thread(const Trace& trace, std::vector<Step>& steps) {
  const auto counts = events_by_thread(trace);
  std::multimap<std::size_t, std::uint64_t, std::greater<>> busiest_first;
  for (const auto& [thread, count] : counts) busiest_first.emplace(count, thread);
  std::array<std::size_t, 2> load{};
  std::map<std::uint64_t, Side> sides;
  for (const auto& [count, thread] : busiest_first) {
    sides[thread] = load[cloud] < load[device] ? cloud : device;
    load[sides[thread]] += count;
  }
  for (auto& step : steps) step.side = sides[step.event.thread];
}

/// Each thread does 30% of its events on the device, 50% on the cloud and 20% on the device.
inline void split_by_procedure(const Trace& trace, std::vector<Step>& steps) {
  const auto counts = events_by_thread(trace);
  std::map<std::uint64_t, std::size_t> done;
  for (auto& step : steps) {
    const auto tenth = 10 * done[step.event.thread]++ / counts.at(step.event.thread);
    step.side = tenth >= 3 && tenth < 8 ? cloud : device;
  }
}

/// Also brings `size` up to date. What depends on where the file ends has an endless range.
inline detail::Range range_of(const Event& event, std::uint64_t& size) {
  const auto end = event.offset + event.length;
  switch (event.verb) {
    case Verb::read:
      if (end <= size) return {event.offset, end};
      return {std::min(event.offset, size), detail::endless};
    case Verb::write:
      size = std::max(size, end);
      return {event.offset, end};
    case Verb::append:
      return {std::exchange(size, size + event.length), detail::endless};
    case Verb::truncate:
      return {std::min(std::exchange(size, event.offset), event.offset), detail::endless};
  }
  return {};
}

inline void add_hints(const Trace& trace, std::vector<Step>& steps) {
  struct History {
    std::uint64_t size = 0;
    std::array<detail::RangeSet, 2> touched;
    Step* latest = nullptr;
    Step* end_of_last_turn = nullptr;
  };
  std::vector<History> histories;
  histories.reserve(trace.files.size());
  for (const auto& file : trace.files) histories.push_back({file.size});

  for (auto& step : steps) {
    auto& [size, touched, latest, end_of_last_turn] = histories[step.event.file];
    if (latest != nullptr && latest->side != step.side) end_of_last_turn = latest;
    latest = &step;
    const auto range = range_of(step.event, size);
    touched[step.side].add(range);
    if (end_of_last_turn == nullptr) continue;

    auto& hint = step.event.verb == Verb::read ? end_of_last_turn->next_read_elsewhere
                                               : end_of_last_turn->next_written_elsewhere;
    detail::RangeSet merged(hint);
    for (const auto shared : touched[end_of_last_turn->side].inside(range)) merged.add(shared);
    hint = merged.inside();
  }
}

inline std::vector<Step> schedule(const Trace& trace, Split split) {
  std::vector<Step> steps;
  steps.reserve(trace.events.size());
  for (const auto& event : trace.events) steps.push_back({event});
  split == Split::thread ? split_by_thread(trace, steps) : split_by_procedure(trace, steps);
  add_hints(trace, steps);
  return steps;
}

}  // namespace ferry::bench
