#pragma once

#include <atomic>
#include <condition_variable>
#include <thread>

#include "actors/base/clock.hpp"
#include "persistence/base/log.hpp"
#include "persistence/base/threads.hpp"

namespace ferry::detail::pool {

/// Does rounds of some upkeep on a thread of its own: when it is poked, and when the last round has
/// asked for another. A round that throws is logged, and tried again a second later.
class Worker {
 public:
  /// Returns when the next is due.
  using Round = std::function<Time()>;

  explicit Worker(Round round) : round_(std::move(round)) {}
  Worker(const Worker&) = delete;
  Worker& operator=(const Worker&) = delete;
  ~Worker() { stop(); }

  /// Any thread may call it, under any lock. The first starts the thread.
  void poke() {
    const std::lock_guard lock(mutex_);
    due_ = Time::min();
    if (!thread_.joinable() && !is_stopping_) thread_ = std::thread([this] { run(); });
    changed_.notify_one();
  }

  /// Cancels what the round is waiting for in a store or in etcd.
  void stop() {
    std::unique_lock lock(mutex_);
    is_stopping_ = true;
    changed_.notify_one();
    auto thread = std::move(thread_);
    lock.unlock();
    if (thread.joinable()) thread.join();
  }

  /// Why the last round failed. Empty if it did not.
  [[nodiscard]] std::string problem() const {
    const std::lock_guard lock(mutex_);
    return problem_;
  }

 private:
  void run() {
    const CancellationScope cancellation([this] {
      if (is_stopping_) throw Error(Errc::shut_down, "the node is stopping");
    });
    for (std::unique_lock lock(mutex_); !is_stopping_;) {
      if (const auto now = Clock::now(); now < due_) {
        changed_.wait_for(lock, std::min<Duration>(due_ - now, std::chrono::hours(1)));
        continue;
      }
      due_ = never;
      lock.unlock();
      auto next = never;
      std::string problem;
      try {
        next = round_();
      } catch (const std::exception& error) {
        problem = error.what();
        next = Clock::now() + std::chrono::seconds(1);
      }
      lock.lock();
      if (!problem.empty() && problem_.empty() && !is_stopping_) log(Severity::warning, problem);
      problem_ = std::move(problem);
      due_ = std::min(due_, next);
    }
  }

  Round round_;
  mutable std::mutex mutex_;
  std::condition_variable changed_;
  Time due_ = never;
  std::string problem_;
  std::atomic<bool> is_stopping_ = false;
  std::thread thread_;
};

}  // namespace ferry::detail::pool
