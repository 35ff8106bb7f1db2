#include "fsapi/device/system_power.hpp"

#include <cmath>
#include <fstream>
#include <sstream>

#include "fsapi/device/bus.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

constexpr Bus::Object upower{"org.freedesktop.UPower", "/org/freedesktop/UPower",
                             "org.freedesktop.UPower"};
/// All of the device's own batteries, as one.
constexpr Bus::Object batteries{"org.freedesktop.UPower",
                                "/org/freedesktop/UPower/devices/DisplayDevice",
                                "org.freedesktop.UPower.Device"};
constexpr Bus::Object network_manager{"org.freedesktop.NetworkManager",
                                      "/org/freedesktop/NetworkManager",
                                      "org.freedesktop.NetworkManager"};
/// NetworkManager's NMMetered. It guesses yes for a modem, and for a phone's hotspot.
enum Metered : std::uint8_t { unknown, yes, no, guess_yes, guess_no };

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

Power power_from_kernel(const fs::path& root) {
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

Power power_from_services() {
  Bus bus(Bus::Kind::system);
  Power power;
  if (const auto is_on_battery = bus.truth(upower, "OnBattery")) {
    power.has_charger = !*is_on_battery;
    const auto percent = bus.truth(batteries, "IsPresent").value_or(false)
                             ? bus.real(batteries, "Percentage")
                             : std::nullopt;
    if (percent) power.battery_percent = static_cast<int>(std::lround(*percent));
  }
  if (const auto metered = bus.number(network_manager, "Metered").value_or(unknown);
      metered != unknown) {
    power.is_metered = metered == yes || metered == guess_yes;
  }
  return power;
}

}  // namespace ferry::detail
