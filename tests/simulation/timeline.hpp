#pragma once

#include <functional>
#include <map>

#include "actors/base/clock.hpp"
#include "tests/simulation/seeds.hpp"

namespace ferry::test {

using namespace detail;
using namespace std::chrono_literals;

/// A simulated clock, and messages between numbered nodes that keep their order for each pair.
class Timeline {
 public:
  using Event = std::function<void()>;

  explicit Timeline(Dice& dice) : dice_(dice) {}

  [[nodiscard]] Time now() const { return now_; }
  void at(Time time, Event event) { events_.emplace(std::max(time, now_), std::move(event)); }

  void send(std::size_t from, std::size_t to, Event arrival) {
    const auto start = from == to ? now_ : std::max({now_, heals_at_[from], heals_at_[to]});
    const Duration longest = from == to ? 200us : 30ms;
    auto& latest = latest_[{from, to}];
    latest = std::max(latest, start + dice_.up_to(dice_.percent(5) ? 10 * longest : longest));
    at(latest, std::move(arrival));
  }

  /// Holds up what the node sends and is sent from now on.
  void cut_off(std::size_t node, Duration duration) { heals_at_[node] = now_ + duration; }

  void run_until(const std::function<bool()>& is_done) {
    for (std::size_t steps = 0; !is_done(); ++steps) {
      require(!events_.empty(), "a call waits, and nothing is left to happen");
      require(steps < 200'000, "the nodes never come to rest");
      auto next = events_.extract(events_.begin());
      now_ = next.key();
      next.mapped()();
    }
  }

 private:
  Dice& dice_;
  Time now_{1h};
  std::multimap<Time, Event> events_;
  std::map<std::pair<std::size_t, std::size_t>, Time> latest_;
  std::map<std::size_t, Time> heals_at_;
};

}  // namespace ferry::test
