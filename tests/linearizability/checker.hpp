// Decides whether a concurrent history could have come from one copy of an object, with each call
// taking effect at one instant between its start and its end.
#pragma once

#include <fmt/core.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <chrono>
#include <set>
#include <tuple>
#include <vector>

namespace ferry::test {

/// A `Call` holds its arguments and its result, and is its own model. It has:
///   - an ordered type `State`;
///   - `bool explains(State&) const`, which applies it and says whether the result is the model's;
///   - `std::string text() const`.
template <class Call>
struct Timed {
  std::size_t client = 0;
  std::chrono::nanoseconds began{};
  std::chrono::nanoseconds ended{};
  Call call;
};

template <class Call>
using History = std::vector<Timed<Call>>;

/// Wing and Gong's search, in the order of time: it keeps every distinct way to explain the history
/// so far, and places a call only when its end forces that. The cost is linear in the length of the
/// history, and exponential only in how many calls overlap.
template <class Call>
class Explanations {
 public:
  Explanations(const History<Call>& history, typename Call::State initial)
      : history_(history), ways_{{{}, std::move(initial)}} {}

  void begin(std::size_t call) { running_.insert(call); }

  /// Returns false, and changes nothing, if no way is left.
  bool end(std::size_t call) {
    std::set<Way> survivors;
    auto seen = ways_;
    for (std::vector<Way> open(ways_.begin(), ways_.end()); !open.empty();) {
      auto way = std::move(open.back());
      open.pop_back();
      if (way.placed.erase(call) != 0) {
        survivors.insert(std::move(way));
        continue;
      }
      for (const auto next : running_) {
        if (way.placed.contains(next)) continue;
        auto longer = way;
        longer.placed.insert(next);
        if (history_[next].call.explains(longer.state) && seen.insert(longer).second) {
          open.push_back(std::move(longer));
        }
      }
    }
    if (survivors.empty()) return false;
    ways_ = std::move(survivors);
    running_.erase(call);
    return true;
  }

  [[nodiscard]] std::string states() const {
    std::set<typename Call::State> states;
    for (const auto& way : ways_) states.insert(way.state);
    return testing::PrintToString(states);
  }

 private:
  struct Way {
    std::set<std::size_t> placed;  ///< The running calls that have taken effect.
    typename Call::State state;
    bool operator<(const Way& other) const {
      return std::tie(placed, state) < std::tie(other.placed, other.state);
    }
  };

  const History<Call>& history_;
  std::set<Way> ways_;
  std::set<std::size_t> running_;
};

/// The calls that lead up to `culprit`, in a history that is sorted by their starts.
template <class Call>
std::string excerpt(const History<Call>& history, std::size_t culprit) {
  constexpr std::size_t earlier_calls = 25;
  const auto origin = history[culprit].began;
  std::string text;
  for (std::size_t at = 0; at < history.size() && history[at].began <= history[culprit].ended;
       ++at) {
    const auto& each = history[at];
    if (at + earlier_calls < culprit && each.ended < origin) continue;
    text +=
        fmt::format("{} client {}, {} to {} ns: {}\n", at == culprit ? '>' : ' ', each.client,
                    (each.began - origin).count(), (each.ended - origin).count(), each.call.text());
  }
  return text;
}

template <class Call>
testing::AssertionResult is_linearizable(History<Call> history, typename Call::State initial = {}) {
  std::ranges::stable_sort(history, {}, &Timed<Call>::began);
  // Starts sort first, so calls that touch at one instant count as concurrent.
  std::set<std::tuple<std::chrono::nanoseconds, bool, std::size_t>> events;
  for (std::size_t call = 0; call < history.size(); ++call) {
    events.emplace(history[call].began, false, call);
    events.emplace(history[call].ended, true, call);
  }

  Explanations<Call> explanations(history, std::move(initial));
  for (const auto& [time, is_end, call] : events) {
    if (!is_end) {
      explanations.begin(call);
    } else if (!explanations.end(call)) {
      return testing::AssertionFailure()
             << "no order explains the marked call; before it, the state is one of "
             << explanations.states() << "\n"
             << excerpt(history, call);
    }
  }
  return testing::AssertionSuccess();
}

}  // namespace ferry::test
