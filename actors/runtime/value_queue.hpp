#pragma once

#include <deque>

#include "actors/runtime/promise.hpp"

namespace ferry::detail {

/// The values of a stream that have arrived and wait to be read. Any thread may call it, with no
/// lock held.
class ValueQueue {
 public:
  /// `on_taken` runs when the value is read or dropped, or when the stream has ended.
  void push(Result<Payload> value, std::function<void()> on_taken);
  /// After the values so far, each read gets `failure`, or else the end mark.
  void finish(const std::optional<Error>& failure);
  /// Drops the values. From now on each read gets `cause`.
  void abort(const Error& cause);

  /// A promise of the next value.
  std::shared_ptr<Promise> next();

 private:
  struct Value {
    Result<Payload> payload;
    std::function<void()> on_taken;
  };

  /// Gives values to the reads that wait, and releases the lock.
  void serve(MutexLock& lock) FERRY_RELEASES(mutex_);

  Mutex mutex_;
  std::deque<Value> values_ FERRY_GUARDED_BY(mutex_);
  std::deque<std::shared_ptr<Promise>> reads_ FERRY_GUARDED_BY(mutex_);
  std::optional<Result<Payload>> end_ FERRY_GUARDED_BY(mutex_);
  bool is_serving_ FERRY_GUARDED_BY(mutex_) = false;
};

}  // namespace ferry::detail
