#pragma once

#include <atomic>
#include <string>

#include "actors/hosting/background.hpp"

namespace ferry::detail::pool {

/// A RecurringJob whose step talks to etcd, a store or other nodes, and so may fail or wait for
/// long. A step that throws runs again a second later, and only the first failure of a series is
/// logged. Any thread may call it.
class RetryingJob {
 public:
  /// `step` returns when it must run again at the latest, or `never`.
  explicit RetryingJob(std::function<Time()> step) : step_(std::move(step)) {}
  ~RetryingJob() { stop(); }

  /// Makes the step run soon. The caller may hold any lock.
  void wake() { job_.wake(); }
  /// Cancels what the step is waiting for in a store or in etcd, and waits for it to return.
  void stop();

  /// Why the last run failed. Empty if it did not.
  [[nodiscard]] std::string problem() const;

 private:
  Time run();

  std::function<Time()> step_;
  std::atomic<bool> is_stopping_ = false;
  mutable Mutex mutex_;
  std::string problem_ FERRY_GUARDED_BY(mutex_);
  RecurringJob job_{[this] { return run(); }};
};

}  // namespace ferry::detail::pool
