#pragma once

#include <atomic>

#include "ferry/error.hpp"
#include "fsapi/backends/store/cache_mutex.hpp"

namespace ferry::detail {

class CacheLock;

/// Where the threads in one OfflineCache wait for each other, and learn that the cache has stopped.
class CacheMonitor {
 public:
  explicit CacheMonitor(Mutex& mutex) : mutex_(mutex) {}

  /// Throws if the cache stops meanwhile, or the caller is cancelled.
  void wait(CacheLock& lock, const std::function<bool()>& is_done) FERRY_REQUIRES(cache_mutex);
  void notify() { changed_.notify_all(); }
  /// Runs `step` without the lock. stop() waits for it, so the node's store and the object store
  /// stay open meanwhile.
  void run_unlocked(CacheLock& lock, const std::function<void()>& step) FERRY_REQUIRES(cache_mutex);

  /// Ends all waits. Returns false if the cache had stopped before.
  bool stop();
  [[nodiscard]] bool is_stopped() const { return is_stopped_; }
  void throw_if_stopped() const;

 private:
  friend class CacheLock;

  Mutex& mutex_;
  CondVar changed_;
  std::atomic<bool> is_stopped_ = false;
  std::size_t unlocked_steps_ FERRY_GUARDED_BY(cache_mutex) = 0;
};

/// Holds `cache_mutex`. The analysis cannot see that this is the monitor's mutex, so it is told.
class FERRY_SCOPED_LOCK CacheLock : public MutexLock {
 public:
  static constexpr struct EvenIfStopped {
  } even_if_stopped{};

  /// Throws if the cache has stopped.
  explicit CacheLock(CacheMonitor& monitor) FERRY_ACQUIRES(cache_mutex) FERRY_UNCHECKED_LOCKING
      : MutexLock(monitor.mutex_) {
    monitor.throw_if_stopped();
  }
  CacheLock(CacheMonitor& monitor, EvenIfStopped /*tag*/)
      FERRY_ACQUIRES(cache_mutex) FERRY_UNCHECKED_LOCKING : MutexLock(monitor.mutex_) {}
  ~CacheLock() FERRY_RELEASES() = default;
};

}  // namespace ferry::detail
