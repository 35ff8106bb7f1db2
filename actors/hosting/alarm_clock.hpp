#pragma once

#include <atomic>
#include <functional>
#include <map>
#include <optional>
#include <thread>

#include "actors/base/clock.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// Runs short jobs at set times on one thread, with no lock held. Any thread may call it.
/// Unlike a delayed CAF message, an alarm can be cancelled and keeps no actor alive.
class AlarmClock {
 public:
  using Alarm = std::pair<Time, std::uint64_t>;

  /// With a `virtual_time`, the clock stands at that time until set_time() is called.
  explicit AlarmClock(std::optional<Time> virtual_time = std::nullopt);
  ~AlarmClock() { stop(); }

  [[nodiscard]] Time now() const { return is_virtual_ ? virtual_time_.load() : Clock::now(); }
  void set_time(Time time);
  /// When the next job is due. While one is running, the earliest time that there is.
  [[nodiscard]] Time next_due() const;

  Alarm at(Time time, std::function<void()> job);
  /// For work that must not run under the caller's locks. Such jobs keep their order.
  void soon(std::function<void()> job) { at(Time::min(), std::move(job)); }
  void cancel(const Alarm& alarm);

  /// Jobs that have not run, and later ones, are dropped.
  void stop();

 private:
  void run();

  const bool is_virtual_;
  std::atomic<Time> virtual_time_;
  mutable Mutex mutex_;
  CondVar changed_;
  std::map<Alarm, std::function<void()>> jobs_ FERRY_GUARDED_BY(mutex_);
  std::uint64_t count_ FERRY_GUARDED_BY(mutex_) = 0;
  bool is_running_job_ FERRY_GUARDED_BY(mutex_) = false;
  bool stopped_ FERRY_GUARDED_BY(mutex_) = false;
  std::thread thread_;  ///< RecurringJob is built on the clock, so the clock has its own thread.
};

}  // namespace ferry::detail
