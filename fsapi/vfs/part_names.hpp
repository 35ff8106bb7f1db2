// A *part file* is written under a hidden name beside its target, and then takes the target's
// place.
#pragma once

#include <fmt/core.h>

#include <string>

namespace ferry::detail {

inline std::string part_name(std::uint64_t number) {
  return fmt::format(".ferry-{:016x}.part", number);
}

/// The cache of a remote volume never sends such a file, and drops it at a restart.
inline bool is_part_name(const std::string& name) {
  return name.size() == 28 && name.starts_with(".ferry-") && name.ends_with(".part") &&
         name.find_first_not_of("0123456789abcdef", 7) == 23;
}

}  // namespace ferry::detail
