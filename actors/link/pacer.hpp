#pragma once

#include <algorithm>
#include <utility>

#include "actors/base/clock.hpp"
#include "actors/base/limits.hpp"

namespace ferry::detail {

/// Says how much bulk data a link may have unacknowledged: enough to fill the path, and so little
/// more that a small frame does not wait long behind it in buffers that Ferry cannot reorder.
///
/// A segment that left with F bytes unacknowledged and took T shows that the path carries F / T.
/// The window is the best such rate of late, times a little more than the path's own delay. The
/// best and not the latest, so that jitter does not close it.
class Pacer {
 public:
  [[nodiscard]] std::size_t window() const {
    if (unconfirmed_ > delay_lifetime) return limits::bulk_bytes;
    // The last segment that the window admits overshoots it.
    return std::max({best_, earlier_best_, least_in_flight}) - limits::packet_fill_bytes;
  }

  /// When the next bulk segment may leave. A window is spread over half a round trip, as all of it
  /// at once would stand in one queue.
  [[nodiscard]] Time next_turn() const { return next_turn_; }

  /// `round_trip` is used until a segment has measured the delay.
  void sent(Duration round_trip, Time now) {
    const auto delay = delay_ != Duration::max() ? delay_ : round_trip;
    if (delay < least_queue) return;
    const auto gap = delay / static_cast<int>(2 + 2 * window() / limits::packet_fill_bytes);
    next_turn_ = std::max(next_turn_, now - std::max<Duration>(gap, timer_slack)) + gap;
  }

  /// `ahead` is what was unacknowledged when the segment left.
  void acknowledged(std::size_t bytes, std::size_t ahead, Duration took, Time now) {
    took = std::max<Duration>(took, std::chrono::microseconds(1));
    const auto in_flight = static_cast<double>(ahead + bytes);
    unconfirmed_ +=
        std::chrono::duration_cast<Duration>(took * (static_cast<double>(bytes) / in_flight));
    // The path may have got longer. One segment that travels alone, now and then, shows that.
    if (took <= delay_ || (unconfirmed_ > delay_lifetime && ahead < limits::bulk_bytes)) {
      delay_ = took;
      unconfirmed_ = {};
    }

    const std::chrono::duration<double> allowed =
        delay_ + std::max<Duration>(delay_ / 4, least_queue);
    auto fitting = static_cast<std::size_t>(
        std::min<double>(in_flight * (allowed / took), limits::unacknowledged_bytes));
    // A sender that had little to send has not found the path's limit.
    if (took < allowed) fitting = std::max({fitting, best_, earlier_best_});
    // A quarter more of a small window would not be one more segment.
    if (2 * took < delay_ + allowed)
      fitting = std::max(fitting, ahead + bytes + limits::packet_fill_bytes + 1);
    if (now >= period_ends_) {
      earlier_best_ = std::exchange(best_, 0);
      period_ends_ = now + std::max<Duration>(2 * took, least_period);
    }
    best_ = std::max(best_, fitting);
  }

  /// Call it after a reconnection, as the path may be another one.
  void forget_delay() { delay_ = Duration::max(); }

 private:
  static constexpr std::size_t least_in_flight = 3 * limits::packet_fill_bytes;
  static constexpr std::chrono::milliseconds least_queue{10};
  static constexpr std::chrono::milliseconds timer_slack{2};
  static constexpr std::chrono::milliseconds least_period{100};
  static constexpr std::chrono::seconds delay_lifetime{10};  ///< Only time spent sending counts.

  Duration delay_ = Duration::max();
  Duration unconfirmed_{};
  std::size_t best_ = limits::first_window_bytes + limits::packet_fill_bytes;
  std::size_t earlier_best_ = 0;
  Time period_ends_;
  Time next_turn_;
};

}  // namespace ferry::detail
