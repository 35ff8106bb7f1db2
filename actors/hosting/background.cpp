#include "actors/hosting/background.hpp"

#include <optional>
#include <utility>

#include "actors/hosting/elastic_pool.hpp"
#include "actors/hosting/executor.hpp"
#include "persistence/base/log.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

struct Background {
  /// The process's one instance. It ends, with its threads, when the last group has let go of it.
  static std::shared_ptr<Background> shared() {
    static Mutex mutex;
    static std::weak_ptr<Background> instance;
    const MutexLock lock(mutex);
    auto background = instance.lock();
    if (!background) instance = background = std::make_shared<Background>();
    return background;
  }

  Executor executor;
  AlarmClock alarms;
};

namespace {

void run_and_log(const std::function<void()>& job) try {
  job();
} catch (const std::exception& error) {
  log(Severity::error, error.what());
}

}  // namespace

Background& JobGroup::background() {
  const MutexLock lock(mutex_);
  if (!background_) background_ = Background::shared();
  return *background_;
}

void JobGroup::run(std::function<void()> job) {
  auto& executor = background().executor;  // First, as starting it may throw.
  {
    const MutexLock lock(mutex_);
    ++running_;
  }
  auto counted = [this, job = std::move(job)]() mutable {
    {
      // The job may block for long, so the pool must not count on its thread.
      const ElasticPool::Waiting blocking;
      run_and_log(std::exchange(job, nullptr));
    }
    const MutexLock lock(mutex_);
    --running_;
    finished_.notify_all();
  };
  executor.post(Executor::make_mailbox(ThreadClass::system), std::move(counted));
}

std::size_t JobGroup::running() const {
  const MutexLock lock(mutex_);
  return running_;
}

void JobGroup::wait() {
  MutexLock lock(mutex_);
  if (running_ == 0) return;
  const ElasticPool::Waiting waiting;
  while (running_ > 0) finished_.wait(lock);
}

/// An alarm that has begun to ring cannot be cancelled, so alarms hold the State, which may outlast
/// its RecurringJob.
struct RecurringJob::State : std::enable_shared_from_this<State> {
  void wake_at(Time time) FERRY_REQUIRES(mutex) {
    if (jobs == nullptr || time >= due) return;
    due = time;
    if (!is_running) schedule();
  }

  void schedule() FERRY_REQUIRES(mutex) {
    cancel_alarm();
    if (due <= Clock::now()) {
      due = never;
      is_running = true;
      jobs->run([this] { run(); });
    } else if (due != never) {
      alarm = jobs->background().alarms.at(due, [self = shared_from_this()] {
        const MutexLock lock(self->mutex);
        if (self->jobs != nullptr && !self->is_running) self->schedule();
      });
    }
  }

  void cancel_alarm() FERRY_REQUIRES(mutex) {
    if (alarm) jobs->background().alarms.cancel(*std::exchange(alarm, std::nullopt));
  }

  void run() {
    Time next = never;
    run_and_log([&] { next = step(); });
    const MutexLock lock(mutex);
    is_running = false;
    due = std::min(due, next);
    if (jobs != nullptr) schedule();
  }

  std::function<Time()> step;
  Mutex stop_mutex;  ///< Held for all of stop(), so that a second call waits as the first does.
  Mutex mutex;
  /// Null once the job has been stopped.
  std::unique_ptr<JobGroup> jobs FERRY_GUARDED_BY(mutex) = std::make_unique<JobGroup>();
  Time due FERRY_GUARDED_BY(mutex) = never;
  bool is_running FERRY_GUARDED_BY(mutex) = false;
  std::optional<AlarmClock::Alarm> alarm FERRY_GUARDED_BY(mutex);
};

RecurringJob::RecurringJob(std::function<Time()> step) : state_(std::make_shared<State>()) {
  state_->step = std::move(step);
}

void RecurringJob::wake_at(Time time) {
  auto& state = *state_;
  const MutexLock lock(state.mutex);
  state.wake_at(time);
}

void RecurringJob::stop() {
  auto& state = *state_;
  const MutexLock stopping(state.stop_mutex);
  MutexLock lock(state.mutex);
  state.cancel_alarm();
  auto jobs = std::move(state.jobs);
  lock.unlock();
  jobs.reset();
}

}  // namespace ferry::detail
