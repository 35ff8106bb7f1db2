#include "persistence/base/cancellation.hpp"

#include <cerrno>
#include <thread>
#include <utility>

#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;
using std::chrono::steady_clock;

thread_local CancellationScope::Check innermost;

}  // namespace

CancellationScope::CancellationScope(Check check)
    : outer_(std::exchange(innermost, std::move(check))) {}

CancellationScope::~CancellationScope() { innermost = std::move(outer_); }

CancellationScope::Check CancellationScope::current() {
  return innermost ? innermost : [] {};
}

CancellationScope::Check CancellationScope::after(std::chrono::milliseconds time) {
  return [deadline = steady_clock::now() + time] {
    if (steady_clock::now() > deadline)
      throw store_error(EHOSTUNREACH, "the store does not answer");
  };
}

CancellationScope::Check CancellationScope::when(std::function<bool()> is_interrupted) {
  return [is_interrupted = std::move(is_interrupted)] {
    if (is_interrupted()) throw Error(Errc::cancelled, "it was interrupted", EINTR);
  };
}

void pause_for(std::chrono::milliseconds time) {
  for (const auto end = steady_clock::now() + time; steady_clock::now() < end;) {
    throw_if_cancelled();
    std::this_thread::sleep_until(std::min(end, steady_clock::now() + 50ms));
  }
}

void tidy_up(const std::function<void()>& step) try {
  const CancellationScope briefly(CancellationScope::after(3s));
  step();
} catch (const Error& error) {
  log(Severity::info, error.within("cannot tidy up a store").what());
}

}  // namespace ferry::detail

void ferry::throw_if_cancelled() {
  if (detail::innermost) detail::innermost();
}
