#pragma once

#include <cstdint>
#include <stdexcept>
#include <string>

namespace ferry {

/// Why an operation failed. The numbers cross the network and never change.
enum class Errc : std::uint8_t {
  invalid_argument = 1,
  not_found = 2,  ///< No such file, node or handler.
  already_exists = 3,
  denied = 4,            ///< Outside a grant, not paired, or refused by the operating system.
  io = 5,                ///< Any other failure of the operating system; see Error::os_error().
  corrupt = 6,           ///< Bytes that do not follow their format.
  version_mismatch = 7,  ///< A wire, storage or actor version that this node cannot read.
  limit = 8,             ///< Past one of the limits in docs/limits.md.
  busy = 9,              ///< Another process holds the data directory or the address.
  unreachable = 10,      ///< The other node is lost; a call may or may not have been handled.
  unknown_type = 11,     ///< The destination does not have the actor's type.
  actor_gone = 12,       ///< The actor has stopped.
  handler_failed = 13,   ///< A handler threw something other than a ferry::Error.
  shut_down = 14,        ///< This node has shut down.
  timed_out = 15,        ///< The call's deadline has passed; it may or may not have been handled.
  cancelled = 16,        ///< The call was cancelled; it may or may not have been handled.
  crashed = 17,          ///< The process ended each time that it was tried.
};

/// The one exception that Ferry throws. what() names the thing, the cause and often the next step.
class Error : public std::runtime_error {
 public:
  Error(Errc code, const std::string& message, int os_error = 0)
      : std::runtime_error(message), code_(code), os_error_(os_error) {}

  /// Reads as "`action`: the system's words for `os_error`", with the closest code.
  static Error from_errno(int os_error, const std::string& action);

  /// The same error with "`action`: " in front.
  [[nodiscard]] Error within(const std::string& action) const;

  [[nodiscard]] Errc code() const { return code_; }

  /// The errno on the node where the failure happened, or 0.
  [[nodiscard]] int os_error() const { return os_error_; }

 private:
  Errc code_;
  int os_error_;
};

}  // namespace ferry
