#pragma once

#include <condition_variable>
#include <functional>
#include <map>
#include <mutex>
#include <thread>

#include "actors/base/clock.hpp"

namespace ferry::detail {

/// Runs short jobs at set times on one thread, with no lock held. Any thread may call it.
/// Unlike a delayed CAF message, an alarm can be cancelled and keeps no actor alive.
class AlarmClock {
 public:
  using Alarm = std::pair<Time, std::uint64_t>;

  AlarmClock();
  ~AlarmClock() { stop(); }

  Alarm at(Time time, std::function<void()> job);
  /// For work that must not run under the caller's locks. Such jobs keep their order.
  void soon(std::function<void()> job) { at(Time::min(), std::move(job)); }
  void cancel(const Alarm& alarm);

  /// Jobs that have not run, and later ones, are dropped.
  void stop();

 private:
  void run();

  std::mutex mutex_;
  std::condition_variable changed_;
  std::map<Alarm, std::function<void()>> jobs_;
  std::uint64_t count_ = 0;
  bool stopped_ = false;
  std::thread thread_;
};

}  // namespace ferry::detail
