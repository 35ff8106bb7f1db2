#pragma once

#include <filesystem>

#include "ferry/locker_options.hpp"

namespace ferry::detail::locker {

/// From sysfs and the routing table below `root`. What they do not say is left empty.
Power read_power(const std::filesystem::path& root = "/");

/// Whether a device with a battery sends or takes the chunks of a file of that `age`: on a charger,
/// from half of the window on an unmetered link too, and for its last tenth on any.
inline bool may_transfer(const Power& power, std::chrono::nanoseconds age,
                         std::chrono::nanoseconds window) {
  if (power.is_metered.value_or(false)) return age >= window / 10 * 9;
  return power.has_charger.value_or(false) || age >= window / 2;
}

}  // namespace ferry::detail::locker
