#pragma once

#include <cerrno>
#include <string>
#include <system_error>

namespace ferry::launch {

/// A system call has failed.
struct Failure : std::system_error {
  Failure(int error, std::string failed_step)
      : system_error(error, std::generic_category()), step(std::move(failed_step)) {}
  std::string step;
};

/// Returns `result` unless it is negative.
template <class Number>
Number check(Number result, const std::string& step = {}) {
  if (result < 0) throw Failure(errno, step);
  return result;
}

}  // namespace ferry::launch
