#include "persistence/base/threads.hpp"

#include <atomic>
#include <cerrno>
#include <random>
#include <thread>
#include <utility>

#include "ferry/object_store.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;
using std::chrono::steady_clock;

thread_local CancellationScope::Check innermost;

}  // namespace

void ThreadGroup::run(std::function<void()> job) {
  running();
  // What the job holds goes with it, and not when its thread is reaped.
  threads_.push_back(std::async(
      std::launch::async, [job = std::move(job)]() mutable { std::exchange(job, nullptr)(); }));
}

std::size_t ThreadGroup::running() {
  threads_.remove_if([](auto& each) { return each.wait_for(0s) == std::future_status::ready; });
  return threads_.size();
}

void in_parallel(std::size_t count, std::size_t at_once,
                 const std::function<void(std::size_t)>& job) {
  std::atomic<std::size_t> next = 0;
  std::atomic<bool> has_failed = false;
  std::exception_ptr failure;
  const auto work = [&, check = CancellationScope::current()] {
    const CancellationScope shared(check);
    try {
      for (auto index = next++; index < count && !has_failed; index = next++) job(index);
    } catch (...) {
      if (!has_failed.exchange(true)) failure = std::current_exception();
    }
  };
  std::vector<std::jthread> others;
  while (others.size() + 1 < std::min(at_once, count)) others.emplace_back(work);
  work();
  others.clear();
  if (failure) std::rethrow_exception(failure);
}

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

Throttled::Throttled(const std::string& message, std::chrono::milliseconds asked_pause,
                     std::chrono::seconds longest_wait)
    : Error(store_error(EAGAIN, message)), least_pause(asked_pause), patience(longest_wait) {}

ServerFailure::ServerFailure(const std::string& message, int os_error)
    : Error(store_error(os_error, message)) {}

void pause_or_give_up(const Error& failure, int failures) {
  constexpr int most_failures = 4;
  if (dynamic_cast<const ServerFailure*>(&failure) != nullptr &&
      (failures >= most_failures || failure.os_error() != EAGAIN)) {
    throw ServerFailure(failure.what(), EHOSTUNREACH);
  }
  if (failure.os_error() != EAGAIN) throw failure;
  const auto* throttled = dynamic_cast<const Throttled*>(&failure);
  // With the random part, which keeps clients from coming back together, at most this long.
  const auto longest_pause = [&](int count) {
    const auto own =
        std::min<std::chrono::milliseconds>(80ms * (1 << std::min(2 * count - 2, 8)), 8s);
    return throttled != nullptr ? std::max(own, throttled->least_pause) : own;
  };
  auto total = 0ms;
  for (int count = 1; count <= failures; ++count) total += longest_pause(count);
  if (throttled != nullptr ? total > throttled->patience : failures >= most_failures) {
    throw store_error(EHOSTUNREACH, failure.what());
  }
  const auto time = longest_pause(failures) * (100 + std::random_device()() % 100) / 200;
  pause_for(throttled != nullptr ? std::max<std::chrono::milliseconds>(time, throttled->least_pause)
                                 : time);
}

}  // namespace ferry::detail

void ferry::throw_if_cancelled() {
  if (detail::innermost) detail::innermost();
}
