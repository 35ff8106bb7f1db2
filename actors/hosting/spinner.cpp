#include "actors/hosting/spinner.hpp"

#include <sched.h>

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;

constexpr auto longest_spin = 300us;

/// A wait may be somewhat longer than that only because the threads in a call's path sleep. So they
/// all try spinning in the same short part of each period, which the clock tells them.
constexpr auto longest_wait_for_trial = 1ms;
constexpr auto trial_time = 3ms;
constexpr auto trial_period = 50ms;

}  // namespace

Spinner::Spinner() : until_(Clock::now() + longest_spin) {}

Spinner::~Spinner() {
  const auto now = Clock::now();
  const auto waited = now - until_ + longest_spin;
  const bool is_trial = now.time_since_epoch() % trial_period < trial_time;
  waits_are_short() = waited < (is_trial ? longest_wait_for_trial : longest_spin);
}

// With few cores, the thread that it waits for may need this one.
void Spinner::relax() { ::sched_yield(); }

}  // namespace ferry::detail
