#include "actors/hosting/spinner.hpp"

#include <sched.h>

namespace ferry::detail {

Spinner::Spinner() : until_(Clock::now() + std::chrono::microseconds(300)) {}

// With few cores, the thread that it waits for may need this one.
void Spinner::relax() { ::sched_yield(); }

}  // namespace ferry::detail
