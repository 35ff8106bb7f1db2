#pragma once

#include <chrono>
#include <ctime>

namespace ferry::detail {

/// Steady, and goes on while the device is suspended, as the clocks of its peers do.
/// State machines never read it: they are told the time.
struct Clock {
  using duration = std::chrono::nanoseconds;
  using rep = duration::rep;
  using period = duration::period;
  using time_point = std::chrono::time_point<Clock>;
  static constexpr bool is_steady = true;

  static time_point now() {
    timespec time{};
    ::clock_gettime(CLOCK_BOOTTIME, &time);
    return time_point(std::chrono::seconds(time.tv_sec) + duration(time.tv_nsec));
  }
};

using Duration = Clock::duration;
using Time = Clock::time_point;
inline constexpr Time never = Time::max();

}  // namespace ferry::detail
