#pragma once

#include <filesystem>

#include "ferry/locker_options.hpp"
#include "fsapi/backends/locker/records.hpp"
#include "persistence/base/mutex.hpp"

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

/// A device's power: what the app has said, or else what the system says. Any thread may call it.
class PowerMonitor {
 public:
  void set_by_app(const Power& power);
  void read_system();

  /// What nobody has said is left empty.
  [[nodiscard]] Power known() const;
  /// Says whether there is a charger and a metered link. A device with no battery always has a
  /// charger.
  [[nodiscard]] Power power(const Traits& device) const;
  /// Whether `device` may spend its power now on the chunks of `version`.
  [[nodiscard]] bool allows_transfer(const Version& version, const Traits& device,
                                     const BackupRules& rules) const;

 private:
  mutable Mutex mutex_;
  Power from_app_ FERRY_GUARDED_BY(mutex_);
  Power from_system_ FERRY_GUARDED_BY(mutex_) = read_power();
};

}  // namespace ferry::detail::locker
