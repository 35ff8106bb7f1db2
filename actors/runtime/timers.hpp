#pragma once

#include <map>
#include <set>

#include "actors/hosting/alarm_clock.hpp"
#include "actors/wire/frames.hpp"

namespace ferry::detail {

/// The timers of one actor that have yet to fire.
class Timers {
 public:
  void add(Timer timer, Time now) {
    // So that a time can always be added to it.
    constexpr Duration longest_delay = std::chrono::years(100);
    const auto id = timer.id;
    const auto due = now + std::clamp(timer.remaining, -longest_delay, longest_delay);
    if (by_id_.emplace(id, Pending{due, std::move(timer)}).second) by_time_.emplace(due, id);
  }

  std::optional<Timer> take(std::uint64_t id) {
    auto entry = by_id_.extract(id);
    if (!entry) return std::nullopt;
    by_time_.erase({entry.mapped().due, id});
    return std::move(entry.mapped().timer);
  }

  /// Returns each timer with the time that it has left.
  [[nodiscard]] std::vector<Timer> save(Time now) const {
    std::vector<Timer> timers;
    for (const auto& [id, pending] : by_id_) {
      timers.push_back(pending.timer);
      timers.back().remaining = pending.due - now;
    }
    return timers;
  }

  [[nodiscard]] std::size_t size() const { return by_id_.size(); }
  /// When the next timer is due, and its id.
  [[nodiscard]] std::pair<Time, std::uint64_t> first() const {
    return by_time_.empty() ? std::pair<Time, std::uint64_t>(never, 0) : *by_time_.begin();
  }

  std::optional<AlarmClock::Alarm> alarm;

 private:
  struct Pending {
    Time due;
    Timer timer;
  };

  std::map<std::uint64_t, Pending> by_id_;
  std::set<std::pair<Time, std::uint64_t>> by_time_;
};

}  // namespace ferry::detail
