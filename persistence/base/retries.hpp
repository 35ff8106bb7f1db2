// Repeats a call to a server after a failure that may pass.
#pragma once

#include <cerrno>
#include <chrono>

#include "ferry/error.hpp"

namespace ferry::detail {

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

/// Pauses before the next try, for longer as `failures` grows. Throws instead if `failure` cannot
/// pass, or the retries are used up.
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
