#pragma once

#include <atomic>
#include <condition_variable>
#include <deque>
#include <functional>
#include <list>
#include <mutex>
#include <thread>

#include "actors/hosting/effort.hpp"

namespace ferry::detail {

/// Threads for jobs that may block. It keeps about as many running as there are cores, and adds
/// one whenever a job waits for Ferry or the queue stops moving. While idle it never wakes.
class ElasticPool {
 public:
  /// Put one around a wait that another job may have to end. It does nothing on other threads.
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

 private:
  using Threads = std::list<std::thread>;

  void provide_thread();
  void start_thread();
  void work(Threads::iterator self);
  bool wait_for_job(std::unique_lock<std::mutex>& lock);
  void watch();
  [[nodiscard]] std::size_t busy() const { return threads_.size() - idle_ - waiting_; }

  const char* thread_name_;
  std::size_t usual_threads_;
  std::mutex mutex_;
  std::condition_variable work_changed_;
  std::condition_variable watch_changed_;
  std::deque<std::function<void()>> jobs_;
  Threads threads_;
  std::thread retired_;
  std::thread watchdog_;
  std::size_t idle_ = 0;
  std::size_t waiting_ = 0;
  std::uint64_t started_jobs_ = 0;
  std::atomic<bool> is_spinning_ = false;  ///< The next job ends that, and needs to wake nobody.
  bool has_spinner_ = false;
  bool watching_ = false;
  bool stopping_ = false;
};

}  // namespace ferry::detail
