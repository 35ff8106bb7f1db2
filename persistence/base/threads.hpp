#pragma once

#include <cerrno>
#include <chrono>
#include <functional>
#include <future>
#include <list>

#include "ferry/error.hpp"
#include "persistence/base/cancellation.hpp"

namespace ferry::detail {

/// A thread for each job. Its end waits for them all. One thread at a time may call it.
class ThreadGroup {
 public:
  void run(std::function<void()> job);
  /// How many have not finished.
  std::size_t running();
  void wait() { threads_.clear(); }

 private:
  std::list<std::future<void>> threads_;
};

/// Runs job(0) to job(count - 1), `at_once` at a time, under this thread's CancellationScope. After
/// the first failure it starts no more, and throws that one.
void in_parallel(std::size_t count, std::size_t at_once,
                 const std::function<void(std::size_t)>& job);

/// An EAGAIN from a server that is up, and asks its clients to slow down.
class Throttled : public Error {
 public:
  static constexpr std::chrono::seconds usual_patience{60};

  Throttled(const std::string& message, std::chrono::milliseconds asked_pause,
            std::chrono::seconds longest_wait = usual_patience);

  std::chrono::milliseconds least_pause;  ///< What the server has asked for, or zero.
  std::chrono::seconds patience;          ///< The most that all pauses of one call may add up to.
};

/// A server has answered that it failed, and has not said why, as with HTTP 500. That is EAGAIN,
/// and EHOSTUNREACH once the retries are used up. The server may be broken, or only full or unable
/// to write in one directory.
class ServerFailure : public Error {
 public:
  explicit ServerFailure(const std::string& message, int os_error = EAGAIN);
};

/// After a failure that may pass, pauses for longer each time. Throws when it is no use.
void pause_or_give_up(const Error& failure, int failures);

template <class Call>
auto with_retries(const Call& call) {
  for (int failures = 1;; ++failures) {
    try {
      return call();
    } catch (const Error& error) {
      pause_or_give_up(error, failures);
    }
  }
}

}  // namespace ferry::detail
