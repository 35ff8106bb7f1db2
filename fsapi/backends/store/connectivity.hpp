#pragma once

#include <algorithm>
#include <optional>

#include "ferry/error.hpp"
#include "fsapi/backends/store/settings.hpp"

namespace ferry::detail {

/// The mode of one store's link, from its cost and from how calls have gone. A state machine
/// without I/O.
class Connectivity {
 public:
  static constexpr std::chrono::seconds longest_pause{30};
  static constexpr std::uint64_t weak_bytes_per_second = 16'000;
  /// After this time a weak link counts as strong until it is measured again, so changes trickle
  /// out.
  static constexpr std::chrono::minutes weak_time{5};

  LinkMode chosen = LinkMode::automatic;

  [[nodiscard]] LinkMode mode(Time now, bool is_metered) const {
    if (problem_) return LinkMode::disconnected;
    if (chosen != LinkMode::automatic) return chosen;
    return is_metered || now < weak_until_ ? LinkMode::weak : LinkMode::strong;
  }

  /// Whether a call that the cache could stand in for is worth its wait.
  [[nodiscard]] bool is_worth_a_call(Time now) const {
    return chosen != LinkMode::disconnected && (!problem_ || now >= retry_at_);
  }

  /// From when changes may be sent in the background.
  [[nodiscard]] Time sends_from() const {
    if (chosen == LinkMode::weak || chosen == LinkMode::disconnected) return never;
    return std::max(problem_ ? retry_at_ : Time(),
                    chosen == LinkMode::strong ? Time() : weak_until_);
  }

  [[nodiscard]] const std::optional<Error>& problem() const { return problem_; }

  void reached() {
    problem_.reset();
    pause_ = {};
  }

  void failed(const Error& cause, Time now) {
    // Calls that fail together count once.
    if (!problem_ || now >= retry_at_) {
      pause_ = std::clamp<Duration>(2 * pause_, std::chrono::milliseconds(500), longest_pause);
      retry_at_ = now + pause_;
    }
    problem_ = cause;
  }

  /// Measures the link by one transfer. `others` is how many more shared the link meanwhile.
  void transferred(std::uint64_t bytes, Duration time, std::size_t others, Time now) {
    if (bytes < 4 * weak_bytes_per_second) return;  // A short transfer only measures latency.
    const double rate =
        static_cast<double>(bytes * (others + 1)) / std::chrono::duration<double>(time).count();
    weak_until_ = rate < weak_bytes_per_second ? now + weak_time : Time();
  }

 private:
  std::optional<Error> problem_;
  Duration pause_{};
  Time retry_at_;
  Time weak_until_;
};

}  // namespace ferry::detail
