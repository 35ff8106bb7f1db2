// Background work that may block, such as a transfer or a checkpoint. It runs in CAF actors, on the
// bounded threads of one Executor that the whole process shares while it has such work.
#pragma once

#include <functional>
#include <memory>

#include "actors/base/clock.hpp"
#include "actors/hosting/alarm_clock.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

struct Background;

/// Jobs that run at the same time as each other. Any thread may call it, but one of its own jobs
/// must neither wait for the group nor destroy it.
class JobGroup {
 public:
  JobGroup() = default;
  JobGroup(const JobGroup&) = delete;
  JobGroup& operator=(const JobGroup&) = delete;
  ~JobGroup() { wait(); }

  /// An exception that leaves `job` is logged.
  void run(std::function<void()> job);
  /// How many jobs have not finished.
  [[nodiscard]] std::size_t running() const;
  /// Returns once all jobs have finished, and what they held has been destroyed.
  void wait();

 private:
  friend class RecurringJob;
  Background& background();

  mutable Mutex mutex_;
  CondVar finished_;
  std::size_t running_ FERRY_GUARDED_BY(mutex_) = 0;
  std::shared_ptr<Background> background_ FERRY_GUARDED_BY(mutex_);
};

/// A step that runs when it is woken or due, one run at a time, and holds no thread in between.
/// Any thread may call it, under any lock, except as stop() says.
class RecurringJob {
 public:
  /// `step` returns when it must run again at the latest, or `never`. Its first run needs a wake().
  explicit RecurringJob(std::function<Time()> step);
  RecurringJob(const RecurringJob&) = delete;
  RecurringJob& operator=(const RecurringJob&) = delete;
  ~RecurringJob() { stop(); }

  /// Makes the step run soon. If it is running now, it runs once more.
  void wake() { wake_at(Time::min()); }
  /// Makes the step run no later than `time`.
  void wake_at(Time time);
  /// Waits for a run that is under way, and allows no other. The step must not call it, and the
  /// caller must hold no lock that the step takes.
  void stop();

 private:
  struct State;
  std::shared_ptr<State> state_;
};

}  // namespace ferry::detail
