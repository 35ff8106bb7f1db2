// A readers-writer lock that Clang's thread-safety analysis understands. See mutex.hpp.
#pragma once

#include <shared_mutex>

#include "persistence/base/mutex.hpp"

/// On a function: its caller must hold the SharedMutex, for reading at least.
#define FERRY_REQUIRES_SHARED(...) FERRY_THREAD_SAFETY(requires_shared_capability(__VA_ARGS__))

namespace ferry::detail {

class FERRY_THREAD_SAFETY(capability("mutex")) SharedMutex {
  friend class SharedLock;
  friend class ExclusiveLock;
  std::shared_mutex mutex_;
};

/// Holds a SharedMutex for reading until the end of its scope.
class FERRY_SCOPED_LOCK SharedLock {
 public:
  explicit SharedLock(SharedMutex& mutex) FERRY_THREAD_SAFETY(acquire_shared_capability(mutex))
      : lock_(mutex.mutex_) {}
  SharedLock(const SharedLock&) = delete;
  SharedLock& operator=(const SharedLock&) = delete;
  ~SharedLock() FERRY_RELEASES() = default;

 private:
  std::shared_lock<std::shared_mutex> lock_;
};

/// Holds a SharedMutex for writing until the end of its scope.
class FERRY_SCOPED_LOCK ExclusiveLock {
 public:
  explicit ExclusiveLock(SharedMutex& mutex) FERRY_ACQUIRES(mutex) : lock_(mutex.mutex_) {}
  ExclusiveLock(const ExclusiveLock&) = delete;
  ExclusiveLock& operator=(const ExclusiveLock&) = delete;
  ~ExclusiveLock() FERRY_RELEASES() = default;

 private:
  std::scoped_lock<std::shared_mutex> lock_;
};

}  // namespace ferry::detail
