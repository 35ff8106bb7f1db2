#pragma once

#include <array>
#include <string>

#include "ferry/consistency.hpp"

namespace ferry::test {

inline constexpr std::array policies{Policy::adaptive, Policy::write_invalidate,
                                     Policy::write_update, Policy::delayed_update};

inline std::string policy_name(Policy policy) {
  constexpr std::array names{"Adaptive", "WriteInvalidate", "WriteUpdate", "DelayedUpdate"};
  return names.at(static_cast<std::size_t>(policy));
}

}  // namespace ferry::test
