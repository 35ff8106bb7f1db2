#pragma once

#include <atomic>
#include <cerrno>

#include "persistence/base/cancellation.hpp"

namespace ferry::detail::locker {

/// Set when a Device stops, which cancels the waits of all its parts. Any thread may call it.
class StopFlag {
 public:
  void set() { is_set_ = true; }
  [[nodiscard]] bool is_set() const { return is_set_; }

  /// Cancels once the flag is set, and also when this thread's present scope does.
  [[nodiscard]] CancellationScope::Check check() const {
    return [this, outer = CancellationScope::current()] {
      if (is_set_) throw Error(Errc::shut_down, "its node has stopped", ENOTCONN);
      outer();
    };
  }

 private:
  std::atomic<bool> is_set_ = false;
};

}  // namespace ferry::detail::locker
