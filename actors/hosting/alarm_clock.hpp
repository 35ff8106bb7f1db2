#pragma once

#include <functional>
#include <map>
#include <thread>

#include "actors/base/clock.hpp"
#include "persistence/base/mutex.hpp"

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

  Mutex mutex_;
  CondVar changed_;
  std::map<Alarm, std::function<void()>> jobs_ FERRY_GUARDED_BY(mutex_);
  std::uint64_t count_ FERRY_GUARDED_BY(mutex_) = 0;
  bool stopped_ FERRY_GUARDED_BY(mutex_) = false;
  std::thread thread_;  ///< RecurringJob is built on the clock, so the clock has its own thread.
};

}  // namespace ferry::detail
