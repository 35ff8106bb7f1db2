// The errors that all file systems and front ends share.
#pragma once

#include <cerrno>
#include <string>

#include "ferry/error.hpp"

namespace ferry::detail {

/// Throws the Error that a local disk would give for `os_error`.
[[noreturn]] void refuse(int os_error);

/// Throws errno if `result` is negative.
template <class Number>
Number checked(Number result) {
  if (result < 0) refuse(errno);
  return result;
}

/// What a program should get for `error`.
inline int errno_of(const Error& error) { return error.os_error() != 0 ? error.os_error() : EIO; }

/// Runs `step`, and puts "cannot `action`" in front of what it throws.
template <class Step>
auto within(const std::string& action, const Step& step) -> decltype(step()) try {
  return step();
} catch (const Error& error) {
  throw error.within("cannot " + action);
}

inline Error outside_the_grant() {
  return {Errc::denied, "it is outside the directory that was granted", EACCES};
}
inline Error granted_read_only() {
  return {Errc::denied, "the directory was granted read-only", EROFS};
}

}  // namespace ferry::detail
