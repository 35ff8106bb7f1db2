#include "actors/hosting/alarm_clock.hpp"

#include <pthread.h>

#include <utility>

namespace ferry::detail {

AlarmClock::AlarmClock() : thread_([this] { run(); }) {}

AlarmClock::Alarm AlarmClock::at(Time time, std::function<void()> job) {
  const MutexLock lock(mutex_);
  const Alarm alarm{time, ++count_};
  if (stopped_) return alarm;
  if (jobs_.empty() || alarm < jobs_.begin()->first) changed_.notify_one();
  jobs_.emplace(alarm, std::move(job));
  return alarm;
}

void AlarmClock::cancel(const Alarm& alarm) {
  MutexLock lock(mutex_);
  const auto job = jobs_.extract(alarm);
  lock.unlock();
}

void AlarmClock::stop() {
  MutexLock lock(mutex_);
  stopped_ = true;
  const auto dropped = std::exchange(jobs_, {});
  changed_.notify_one();
  lock.unlock();
  if (thread_.joinable()) thread_.join();
}

void AlarmClock::run() {
  ::pthread_setname_np(::pthread_self(), "ferry.alarms");
  MutexLock lock(mutex_);
  while (!stopped_) {
    if (jobs_.empty()) {
      changed_.wait(lock);
    } else if (const auto now = Clock::now(); jobs_.begin()->first.first > now) {
      // The wait does not count time spent suspended, so look at the clock now and then.
      changed_.wait_for(
          lock, std::min<Duration>(jobs_.begin()->first.first - now, std::chrono::minutes(1)));
    } else {
      auto job = std::move(jobs_.extract(jobs_.begin()).mapped());
      lock.unlock();
      std::exchange(job, nullptr)();
      lock.lock();
    }
  }
}

}  // namespace ferry::detail
