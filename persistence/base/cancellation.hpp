// The one way in which a caller gives up a wait: a signal to a command, a killed program on a
// mount, a fetch that nobody wants any more. Whatever waits for long calls throw_if_cancelled().
#pragma once

#include <chrono>
#include <functional>

#include "ferry/object_store.hpp"

namespace ferry::detail {

/// While one exists, throw_if_cancelled() on this thread calls `check`, which throws to cancel.
/// An inner scope takes the place of the outer one.
class CancellationScope {
 public:
  using Check = std::function<void()>;

  explicit CancellationScope(Check check);
  CancellationScope(const CancellationScope&) = delete;
  CancellationScope& operator=(const CancellationScope&) = delete;
  ~CancellationScope();

  /// This thread's check, for another thread that works for it. Never empty.
  static Check current();
  /// Cancels with EHOSTUNREACH once `time` has passed.
  static Check after(std::chrono::milliseconds time);
  /// Cancels with EINTR once `is_interrupted` holds.
  static Check when(std::function<bool()> is_interrupted);
  /// For a step that must not be given up half done.
  static Check never() {
    return [] {};
  }

 private:
  Check outer_;
};

/// Sleeps, unless it is cancelled.
void pause_for(std::chrono::milliseconds time);

/// Runs a step that undoes something after a failure or a cancellation. The step gets a few
/// seconds, and may fail unnoticed.
void tidy_up(const std::function<void()>& step);

}  // namespace ferry::detail
