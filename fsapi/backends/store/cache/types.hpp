// What an OfflineCache takes from its callers, and gives to them.
#pragma once

#include "fsapi/backends/store/records.hpp"
#include "fsapi/cache/read_counts.hpp"
#include "fsapi/session/backing.hpp"
#include "persistence/base/descriptor.hpp"
#include "persistence/objects/registry.hpp"

namespace ferry::detail {

class PowerMonitor;

enum class Presence : std::uint8_t { remote, partial, cached, pinned, unsent };

inline const char* name_of(Presence presence) {
  constexpr std::array names{"remote", "partial", "cached", "pinned", "unsent"};
  return names.at(static_cast<std::size_t>(presence));
}

struct ItemStatus {
  Ino id = 0;
  Ino parent = 0;  ///< 0 once the item has been removed. The top is its own parent.
  std::string name;
  bool is_directory = false;
  std::uint64_t size = 0;
  std::chrono::nanoseconds modified{};
  std::uint32_t permissions = 0;
  std::uint64_t generation = 0;
  Presence presence{};
  bool has_writers = false;
  std::uint32_t type = 0;  ///< As in st_mode.
};

/// A change that the store has refused. It stays in the log.
struct RefusedChange {
  std::string path;
  std::string cause;
  Ino contents = 0;  ///< The item whose blob the store lacks, or 0.
};

struct OfflineCacheReport {
  LinkMode chosen{};
  LinkMode mode{};
  bool is_metered = false;           ///< That is why the mode is weak.
  std::uint64_t changes = 0;         ///< Unsent.
  std::uint64_t bytes = 0;           ///< Still to send.
  std::uint64_t bytes_to_fetch = 0;  ///< For pins.
  std::uint64_t conflicts = 0;
  bool was_reached = false;
  std::string problem;
  ReadCounts reads;
  std::vector<RefusedChange> refused;
};

/// What can be used of a cache while its store is out of reach.
enum class OfflineUse : std::uint8_t {
  cached,  ///< All that is here. A name that was never listed counts as missing.
  known,   ///< All that is here, and nothing is guessed. A write that finds no room is tried again.
  pinned,  ///< Only what is pinned.
};

struct StoreConnection {
  StorePtr store;
  RemoteSettings settings;
  std::function<StoreSource(const std::string& path, const std::string& version)> source_of;
  /// The store can list its files while its link is down.
  bool knows_names_offline = false;
  /// For a store that takes a file before the file is safe. Each sync() calls this at its end.
  std::function<void(const std::string& top)> make_safe;
  /// Warnings for a user who has written below `top`.
  std::function<std::vector<std::string>(const std::string& top)> advice;
  /// For a store whose link is watched anyway: whether a request is worth a try. It must not block.
  std::function<bool()> is_reachable;
  OfflineUse offline_use = OfflineUse::cached;
  /// Set if the store is across the network, so that a metered link makes the mode weak.
  std::shared_ptr<const PowerMonitor> power;
};

struct OpenedBlob {
  Descriptor blob;
  Backed backed;
};

/// What a sync does with a file that a writer has emptied, and has not closed or synced since.
enum class Rewrites : std::uint8_t { leave, send };

/// Hears that `directory` has been renamed, and has `path` now.
using MoveWatcher = std::function<void(Ino directory, const std::string& path)>;

}  // namespace ferry::detail
