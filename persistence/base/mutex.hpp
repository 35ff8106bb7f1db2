// Locks that Clang's thread-safety analysis understands. The lint runs that analysis, and so checks
// that a member marked FERRY_GUARDED_BY is used only while its mutex is held.
#pragma once

#include <chrono>
#include <condition_variable>
#include <functional>
#include <mutex>

#ifdef __clang__
#define FERRY_THREAD_SAFETY(attribute) __attribute__((attribute))
#else
#define FERRY_THREAD_SAFETY(attribute)
#endif

/// On a member: it may be used only while `mutex` is held.
#define FERRY_GUARDED_BY(mutex) FERRY_THREAD_SAFETY(guarded_by(mutex))
/// On a pointer: what it points to may be used only while `mutex` is held.
#define FERRY_POINTEE_GUARDED_BY(mutex) FERRY_THREAD_SAFETY(pt_guarded_by(mutex))
/// On a function or a lambda: its caller must hold the mutexes.
#define FERRY_REQUIRES(...) FERRY_THREAD_SAFETY(requires_capability(__VA_ARGS__))
/// On a function: its caller must not hold the mutexes.
#define FERRY_EXCLUDES(...) FERRY_THREAD_SAFETY(locks_excluded(__VA_ARGS__))
/// On a function that locks or unlocks for its caller.
#define FERRY_ACQUIRES(...) FERRY_THREAD_SAFETY(acquire_capability(__VA_ARGS__))
#define FERRY_RELEASES(...) FERRY_THREAD_SAFETY(release_capability(__VA_ARGS__))
/// On a class whose objects hold a mutex for as long as they last.
#define FERRY_SCOPED_LOCK FERRY_THREAD_SAFETY(scoped_lockable)
/// On a function whose locking the analysis cannot follow. Say why beside it.
#define FERRY_UNCHECKED_LOCKING FERRY_THREAD_SAFETY(no_thread_safety_analysis)

namespace ferry::detail {

class FERRY_THREAD_SAFETY(capability("mutex")) Mutex {
 public:
  void lock() FERRY_ACQUIRES() { mutex_.lock(); }
  void unlock() FERRY_RELEASES() { mutex_.unlock(); }
  bool try_lock() FERRY_THREAD_SAFETY(try_acquire_capability(true)) { return mutex_.try_lock(); }

  /// Tells the analysis that the caller holds the mutex, where a callback or an alias hides that.
  void assume_held() const FERRY_THREAD_SAFETY(assert_capability(this)) {}

 private:
  friend class MutexLock;
  std::mutex mutex_;
};

/// Holds a Mutex until the end of its scope. It may let go in between.
class FERRY_SCOPED_LOCK MutexLock {
 public:
  explicit MutexLock(Mutex& mutex) FERRY_ACQUIRES(mutex) : lock_(mutex.mutex_) {}
  MutexLock(const MutexLock&) = delete;
  MutexLock& operator=(const MutexLock&) = delete;
  ~MutexLock() FERRY_RELEASES() = default;

  void lock() FERRY_ACQUIRES() { lock_.lock(); }
  void unlock() FERRY_RELEASES() { lock_.unlock(); }
  bool try_lock() FERRY_THREAD_SAFETY(try_acquire_capability(true)) { return lock_.try_lock(); }

  /// The same for a function that has been passed the lock. The analysis cannot tell there which
  /// mutex the lock holds, so the call names it.
  void lock([[maybe_unused]] Mutex& mutex) FERRY_ACQUIRES(mutex) FERRY_UNCHECKED_LOCKING {
    lock_.lock();
  }
  void unlock([[maybe_unused]] Mutex& mutex) FERRY_RELEASES(mutex) FERRY_UNCHECKED_LOCKING {
    lock_.unlock();
  }

 private:
  friend class CondVar;
  friend class Unlocked;
  std::unique_lock<std::mutex> lock_;
};

/// Lets go of a lock until the end of its scope, also if that ends by an exception. The analysis
/// does not see this, so use no guarded member in that scope.
class Unlocked {
 public:
  explicit Unlocked(MutexLock& lock) : lock_(lock.lock_) { lock_.unlock(); }
  Unlocked(const Unlocked&) = delete;
  Unlocked& operator=(const Unlocked&) = delete;
  ~Unlocked() { lock_.lock(); }

 private:
  std::unique_lock<std::mutex>& lock_;
};

/// A condition variable for a MutexLock. A condition runs with the lock held: if it is a lambda
/// that reads guarded members, mark it FERRY_REQUIRES.
class CondVar {
 public:
  void notify_one() { changed_.notify_one(); }
  void notify_all() { changed_.notify_all(); }

  void wait(MutexLock& lock) { changed_.wait(lock.lock_); }
  template <class Condition>
  void wait(MutexLock& lock, const Condition& condition) {
    changed_.wait(lock.lock_, std::cref(condition));
  }

  template <class Rep, class Period>
  void wait_for(MutexLock& lock, std::chrono::duration<Rep, Period> time) {
    changed_.wait_for(lock.lock_, time);
  }
  /// Returns whether `condition` holds.
  template <class Rep, class Period, class Condition>
  bool wait_for(MutexLock& lock, std::chrono::duration<Rep, Period> time,
                const Condition& condition) {
    return changed_.wait_for(lock.lock_, time, std::cref(condition));
  }

  template <class TimePoint>
  void wait_until(MutexLock& lock, TimePoint time) {
    changed_.wait_until(lock.lock_, time);
  }
  /// Returns whether `condition` holds.
  template <class TimePoint, class Condition>
  bool wait_until(MutexLock& lock, TimePoint time, const Condition& condition) {
    return changed_.wait_until(lock.lock_, time, std::cref(condition));
  }

 private:
  std::condition_variable changed_;
};

}  // namespace ferry::detail
