// When a device of a locker may spend its battery and its data plan.
#pragma once

#include "fsapi/backends/locker/records.hpp"
#include "fsapi/backends/store/records.hpp"
#include "fsapi/device/power_monitor.hpp"

namespace ferry::detail::locker {

/// Whether a device with a battery sends or takes the chunks of a file of that `age`: on a charger,
/// from half of the window on an unmetered link too, and for its last tenth on any.
inline bool may_transfer(const Power& power, std::chrono::nanoseconds age,
                         std::chrono::nanoseconds window) {
  if (power.is_metered.value_or(false)) return age >= window / 10 * 9;
  return power.has_charger.value_or(false) || age >= window / 2;
}

/// Says whether there is a charger and a metered link. A device with no battery always has a
/// charger.
inline Power power_of(const PowerMonitor& monitor, const Traits& device) {
  const auto now = monitor.known();
  return {!device.has_battery || now.has_charger.value_or(false), now.is_metered.value_or(false)};
}

/// Whether `device` may spend its power now on the chunks of `version`.
inline bool allows_transfer(const PowerMonitor& monitor, const Version& version,
                            const Traits& device, const BackupRules& rules) {
  const auto now = power_of(monitor, device);
  return !device.has_battery || version.urgency == Urgency::urgent ||
         (version.is_metadata() && !*now.is_metered) ||
         may_transfer(now, wall_clock() - version.created, rules.window);
}

}  // namespace ferry::detail::locker
