#include "fsapi/backends/locker/device/power.hpp"

#include <fstream>
#include <sstream>

#include "fsapi/backends/store/records.hpp"

namespace ferry::detail::locker {
namespace {

namespace fs = std::filesystem;

std::string text_in(const fs::path& path) {
  std::string text;
  std::getline(std::ifstream(path), text, '\0');
  return text.substr(0, text.find_last_not_of('\n') + 1);
}

std::optional<bool> has_charger(const fs::path& supplies) {
  std::optional<bool> found;
  std::error_code ignored;
  for (const auto& supply : fs::directory_iterator(supplies, ignored)) {
    const auto& path = supply.path();
    if (text_in(path / "scope") == "Device") continue;  // Such as a mouse.
    const auto status = text_in(path / "status");
    const bool is_fed = text_in(path / "type") == "Battery"
                            ? status == "Charging" || status == "Full"
                            : std::strtol(text_in(path / "online").c_str(), nullptr, 10) > 0;
    found = found.value_or(false) || is_fed;
  }
  return found;
}

/// That of the fullest battery, as a device with two uses one after the other.
std::optional<int> battery_percent(const fs::path& supplies) {
  std::optional<int> fullest;
  std::error_code ignored;
  for (const auto& supply : fs::directory_iterator(supplies, ignored)) {
    const auto& path = supply.path();
    if (text_in(path / "type") != "Battery" || text_in(path / "scope") == "Device") continue;
    if (int percent = 0; std::ifstream(path / "capacity") >> percent)
      fullest = std::max(fullest.value_or(0), percent);
  }
  return fullest;
}

/// The interface of the default route with the least metric.
std::string uplink(const fs::path& table) {
  std::ifstream routes(table);
  std::string best;
  auto least = UINT64_MAX;
  for (std::string line; std::getline(routes, line);) {
    std::string name;
    std::string destination;
    std::string skipped;
    std::uint64_t metric = 0;
    std::istringstream fields(line);
    fields >> name >> destination >> skipped >> skipped >> skipped >> skipped >> metric;
    if (!fields || destination != "00000000" || metric >= least) continue;
    best = name;
    least = metric;
  }
  return best;
}

}  // namespace

Power read_power(const fs::path& root) {
  const auto supplies = root / "sys/class/power_supply";
  Power power{has_charger(supplies), std::nullopt, battery_percent(supplies)};
  const auto name = uplink(root / "proc/net/route");
  if (name.empty()) return power;
  const auto facts = text_in(root / "sys/class/net" / name / "uevent");
  power.is_metered = name.starts_with("ww") || name.starts_with("rmnet") ||
                     name.starts_with("ccmni") || facts.find("DEVTYPE=wwan") != std::string::npos ||
                     facts.find("DEVTYPE=bluetooth") != std::string::npos;
  return power;
}

void PowerMonitor::set_by_app(const Power& power) {
  const MutexLock lock(mutex_);
  from_app_ = power;
}

void PowerMonitor::read_system() {
  const auto power = read_power();
  const MutexLock lock(mutex_);
  from_system_ = power;
}

Power PowerMonitor::known() const {
  const auto either = [](const auto& first, const auto& second) { return first ? first : second; };
  const MutexLock lock(mutex_);
  return {either(from_app_.has_charger, from_system_.has_charger),
          either(from_app_.is_metered, from_system_.is_metered),
          either(from_app_.battery_percent, from_system_.battery_percent)};
}

Power PowerMonitor::power(const Traits& device) const {
  const auto now = known();
  return {!device.has_battery || now.has_charger.value_or(false), now.is_metered.value_or(false)};
}

bool PowerMonitor::allows_transfer(const Version& version, const Traits& device,
                                   const BackupRules& rules) const {
  const auto now = power(device);
  return !device.has_battery || version.urgency == Urgency::urgent ||
         (version.is_metadata() && !*now.is_metered) ||
         may_transfer(now, wall_clock() - version.created, rules.window);
}

}  // namespace ferry::detail::locker
