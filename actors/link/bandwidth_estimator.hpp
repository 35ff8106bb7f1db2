#pragma once

#include <algorithm>
#include <cstdint>
#include <utility>

#include "actors/base/clock.hpp"

namespace ferry::detail {

/// Measures how fast a link takes bulk data, by how long large segments stay unacknowledged.
class BandwidthEstimator {
 public:
  void sent(Time now) {
    if (in_flight_++ > 0) return;
    since_ = now;
    is_first_ = true;
  }

  void acknowledged(std::size_t bytes, Time now, Duration round_trip) {
    --in_flight_;
    const auto elapsed = now - std::exchange(since_, now);
    time_ +=
        std::exchange(is_first_, false) ? std::max(elapsed - round_trip, elapsed / 10) : elapsed;
    bytes_ += static_cast<double>(bytes);
    // Only the last few seconds of sending count.
    for (; time_ > memory; time_ /= 2) bytes_ /= 2;
  }

  /// Bytes a second, or 0 if nothing large has been sent.
  [[nodiscard]] std::uint64_t rate() const {
    const std::chrono::duration<double> time = std::max<Duration>(time_, least_time);
    return static_cast<std::uint64_t>(bytes_ / time.count());
  }

 private:
  static constexpr std::chrono::seconds memory{4};
  static constexpr std::chrono::microseconds least_time{100};

  std::size_t in_flight_ = 0;
  Time since_;
  bool is_first_ = false;
  double bytes_ = 0;
  Duration time_{};
};

}  // namespace ferry::detail
