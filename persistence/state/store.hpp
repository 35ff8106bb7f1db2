#pragma once

#include <filesystem>
#include <memory>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "persistence/base/result.hpp"

namespace ferry::detail {

/// The version of everything in a node's store; docs/protocol.md describes it. Version 1
/// differs only in that it also has the device's pairings.
inline constexpr int store_format_version = 2;
inline constexpr const char* store_format_key = "format";

/// An ordered map of bytes at rest. Any thread may call it.
class Store {
 public:
  /// Sets `key`, or erases it if there is no value.
  struct Change {
    std::string key;
    std::optional<std::string> value;
    std::string until;  ///< If set, all keys from `key` up to this one are erased.
  };
  /// Which crash a commit survives. Commits are never lost out of order.
  enum class Survives : bool { kill, power_cut };
  using Entry = std::pair<std::string, std::string>;

  virtual ~Store() = default;

  [[nodiscard]] virtual Result<std::optional<std::string>> get(const std::string& key) const = 0;

  /// The entries whose keys start with `prefix`, in order.
  [[nodiscard]] virtual Result<std::vector<Entry>> scan(const std::string& prefix) const = 0;

  [[nodiscard]] virtual Result<std::vector<std::string>> keys(const std::string& prefix) const = 0;

  /// Applies all of `changes`, in order, or none.
  ///
  /// On a full disk it fails with ENOSPC as the os_error(), and the changes never appear. Reads go
  /// on, and commits work again once there is room. Until then the store lives on a small reserve,
  /// of which it keeps the most for commits that only erase. Only the error "cannot sync", from a
  /// disk that is failing, leaves the changes in effect.
  [[nodiscard]] Result<> commit(const std::vector<Change>& changes,
                                Survives survives = Survives::power_cut) {
    return write(changes, survives);
  }

  /// Makes a small entry survive a kill without the cost of a commit: unless unstage() comes first,
  /// the entry is in the store when that is next opened. Numbers rise from 1, with gaps. Returns
  /// false if the entry cannot be staged, and the caller must then commit it.
  virtual bool stage(std::uint64_t /*number*/, std::string_view /*key*/,
                     std::string_view /*value*/) {
    return false;
  }
  /// Drops the staged entries up to that number, even those that are staged later.
  virtual void unstage(std::uint64_t /*through*/) {}

  /// Frees a little room and one inode on the store's disk, for a file that the node cannot do
  /// without. Returns false if the store has nothing left to give.
  virtual bool release_reserve() { return false; }

  /// Erases the keys that start with `prefix` and go on in ASCII.
  static Change erase_all(const std::string& prefix) { return {prefix, {}, prefix + '\x7f'}; }

 protected:
  virtual Result<> write(const std::vector<Change>& changes, Survives survives) = 0;
};

/// Opens or creates a RocksDB store. One of another format version is refused, untouched.
Result<std::unique_ptr<Store>> open_rocks_store(const std::filesystem::path& path);

}  // namespace ferry::detail
