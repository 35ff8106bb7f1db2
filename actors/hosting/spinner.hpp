#pragma once

#include "actors/base/clock.hpp"

namespace ferry::detail {

/// Waking a thread takes many times longer than a small handler. So a thread whose last wait was
/// very short watches for the end of the next one before it sleeps. An idle node never spins, and
/// nor does one that waits for a real link.
///
/// Put one around the whole wait.
class Spinner {
 public:
  Spinner();
  Spinner(const Spinner&) = delete;
  Spinner& operator=(const Spinner&) = delete;
  ~Spinner();

  static bool& waits_are_short() {
    thread_local bool are_short = false;
    return are_short;
  }

  template <class Condition>
  void spin_until(const Condition& condition) const {
    while (waits_are_short() && !condition() && Clock::now() < until_) relax();
  }

 private:
  static void relax();

  Time until_;
};

}  // namespace ferry::detail
