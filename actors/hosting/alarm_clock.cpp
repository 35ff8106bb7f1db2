#include "actors/hosting/alarm_clock.hpp"

#include <pthread.h>

#include <utility>

namespace ferry::detail {

AlarmClock::AlarmClock(std::optional<Time> virtual_time)
    : is_virtual_(virtual_time.has_value()),
      virtual_time_(virtual_time.value_or(Time())),
      thread_([this] { run(); }) {}

void AlarmClock::set_time(Time time) {
  const MutexLock lock(mutex_);
  virtual_time_ = time;
  changed_.notify_one();
}

Time AlarmClock::next_due() const {
  const MutexLock lock(mutex_);
  if (is_running_job_) return Time::min();
  return jobs_.empty() ? never : jobs_.begin()->first.first;
}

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
    const auto time = now();
    if (jobs_.empty() || (is_virtual_ && jobs_.begin()->first.first > time)) {
      changed_.wait(lock);
    } else if (jobs_.begin()->first.first > time) {
      // The wait does not count time spent suspended, so look at the clock now and then.
      changed_.wait_for(
          lock, std::min<Duration>(jobs_.begin()->first.first - time, std::chrono::minutes(1)));
    } else {
      auto job = std::move(jobs_.extract(jobs_.begin()).mapped());
      is_running_job_ = true;
      lock.unlock();
      std::exchange(job, nullptr)();
      lock.lock();
      is_running_job_ = false;
    }
  }
}

}  // namespace ferry::detail
