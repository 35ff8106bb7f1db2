#pragma once

#include <atomic>
#include <deque>
#include <functional>
#include <list>
#include <thread>

#include "actors/hosting/effort.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

class Spinner;

/// Threads for jobs that may block. It keeps about as many running as there are cores, and adds
/// one whenever a job waits for Ferry or the queue stops moving. While idle it never wakes.
class ElasticPool {
 public:
  /// Put one around a wait that another job may have to end. It does nothing on a thread that is
  /// not a pool's, or inside another Waiting.
  class Waiting {
   public:
    Waiting();
    Waiting(const Waiting&) = delete;
    Waiting& operator=(const Waiting&) = delete;
    ~Waiting();

   private:
    ElasticPool* pool_;
    Effort::Rest rest_;
  };

  explicit ElasticPool(const char* thread_name);
  /// Runs what is queued first.
  ~ElasticPool();

  void run(std::function<void()> job);
  /// For a job that must not be held up for long, and that would sooner not wake another thread for
  /// `step`. Runs `step` on this thread. If that takes more than a few milliseconds,
  /// `successor` starts as a job, and the result is false. One job at a time may use it.
  bool run_briefly(const std::function<void()>& step, std::function<void()> successor);
  /// Whether a job is queued, or is running and not in a Waiting.
  [[nodiscard]] bool is_busy() {
    const MutexLock lock(mutex_);
    return !jobs_.empty() || busy() > 0;
  }

 private:
  using Threads = std::list<std::thread>;

  void provide_thread() FERRY_REQUIRES(mutex_);
  void start_thread() FERRY_REQUIRES(mutex_);
  void work(Threads::iterator self);
  bool wait_for_job(MutexLock& lock) FERRY_REQUIRES(mutex_);
  void spin_for_job(MutexLock& lock, const Spinner& spinner)
      FERRY_REQUIRES(mutex_) FERRY_UNCHECKED_LOCKING;
  void watch();
  [[nodiscard]] std::size_t busy() const FERRY_REQUIRES(mutex_) {
    return threads_.size() - idle_ - waiting_;
  }

  const char* thread_name_;
  std::size_t usual_threads_;
  Mutex mutex_;
  CondVar work_changed_;
  CondVar watch_changed_;
  std::deque<std::function<void()>> jobs_ FERRY_GUARDED_BY(mutex_);
  Threads threads_ FERRY_GUARDED_BY(mutex_);
  std::thread retired_ FERRY_GUARDED_BY(mutex_);
  std::thread watchdog_;
  std::size_t idle_ FERRY_GUARDED_BY(mutex_) = 0;
  std::size_t waiting_ FERRY_GUARDED_BY(mutex_) = 0;
  std::uint64_t started_jobs_ FERRY_GUARDED_BY(mutex_) = 0;
  std::function<void()> successor_ FERRY_GUARDED_BY(mutex_);  ///< Of the running run_briefly().
  std::uint64_t brief_runs_ FERRY_GUARDED_BY(mutex_) = 0;
  /// A thread spins for the next job. run() clears this, and then needs to wake no thread.
  std::atomic<bool> is_spinning_ = false;
  bool has_spinner_ FERRY_GUARDED_BY(mutex_) = false;
  bool watching_ FERRY_GUARDED_BY(mutex_) = false;
  bool stopping_ FERRY_GUARDED_BY(mutex_) = false;
};

}  // namespace ferry::detail
