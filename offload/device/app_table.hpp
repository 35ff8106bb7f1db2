#pragma once

#include <set>

#include "actors/wire/codec.hpp"
#include "offload/control/node_locks.hpp"
#include "persistence/state/shared_store.hpp"

namespace ferry::detail {

/// What a data directory remembers of an app. This is a stored format.
struct AppRecord {
  std::string name;
  std::vector<std::string> types;  ///< Its actor types, sorted.
  /// Whether the app's own store has all its tasks, so that it need not look in any other.
  bool has_gathered = false;
  bool operator==(const AppRecord&) const = default;
  FERRY_FIELDS(name, types, has_gathered)
};

/// Gives each app a number that is the same in every run. Its node's id comes from that, and so the
/// number says which tasks are the app's. Any thread may call it. Failures throw.
class AppTable {
 public:
  explicit AppTable(SharedStore& store) : store_(store) {}

  /// Reserves a number in `locks`. A second copy of a running app gets another than the first.
  /// If `may_be_renamed`, an app with a new name takes the number of one that has only types that
  /// this one has too.
  std::uint32_t reserve(const NodeLocks& locks, const AppRecord& app, bool may_be_renamed);
  void set_gathered(std::uint32_t number, bool has_gathered);

  /// The app that has last run as the device's main node, whose tasks then have that as their home.
  [[nodiscard]] std::optional<std::uint32_t> main_app() const;
  void set_main_app(std::uint32_t number);

  [[nodiscard]] std::map<std::uint32_t, AppRecord> all() const;

 private:
  [[nodiscard]] std::map<std::uint32_t, AppRecord> read() const;
  void write(const std::string& key, const std::string& bytes);

  SharedStore& store_;
};

}  // namespace ferry::detail
