#pragma once

#include <csetjmp>

namespace photo {

/// libjpeg and libpng leave a call that fails by longjmp to `target`. This runs such calls, and
/// returns false after a jump. No object with a destructor may be alive inside `calls` during one.
template <class Calls>
[[gnu::noinline]] bool returns_normally(std::jmp_buf& target, const Calls& calls) {
  if (setjmp(target) != 0) return false;
  calls();
  return true;
}

}  // namespace photo
