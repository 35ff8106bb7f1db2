// How one device takes part in a locker. docs/locker.md explains each.
#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <optional>
#include <string>

namespace ferry {

/// Which chunk that is not pinned gives way to a new one.
enum class Reclaim : std::uint8_t { lru, fifo, access_count, random };

/// What is left empty comes from the system.
struct Power {
  std::optional<bool> has_charger;
  std::optional<bool> is_metered;
  std::optional<int> battery_percent = std::nullopt;
};

struct SlowOpen {
  std::string path;
  std::chrono::milliseconds estimate{};  ///< For the whole file.
};

/// What is left empty comes from [locker] in `ferry.toml`, or else from the default.
struct LockerOptions {
  std::optional<Reclaim> reclaim;       ///< By default LRU.
  std::optional<bool> acquires_ahead;   ///< Takes chunks of new files before they are opened. Yes.
  std::optional<bool> delegates;        ///< On battery, lets a powered neighbour gather. Yes.
  std::optional<std::uint16_t> beacon;  ///< The UDP port of discovery: 7421, or 0 for none.
  std::chrono::milliseconds slow_open{0};  ///< By default 5 s.
  /// Called, on any thread, when fetching a file may take longer. By default it logs a warning.
  std::function<void(const SlowOpen&)> on_slow_open;
};

}  // namespace ferry
