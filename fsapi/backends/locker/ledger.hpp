#pragma once

#include <set>

#include "fsapi/backends/locker/records.hpp"
#include "persistence/state/store.hpp"

namespace ferry::detail::locker {

/// Bytes of chunks that are pinned on one device for the files that have names.
struct Load {
  std::uint64_t lasting = 0;
  std::uint64_t passing = 0;
};
using Loads = std::map<NodeId, Load>;

/// Adds what `version` pins, or with a `sign` of -1 takes it away.
void count_pins(const Version& version, int sign, Loads& loads);

/// The namespace and the pins: the orchestrator's own, or a device's copy. It is all in memory,
/// and on disk as of the last commit() or save(). One thread at a time may use it.
class Ledger {
 public:
  Ledger(Store& store, std::string prefix);

  [[nodiscard]] const Membership& membership() const { return membership_; }
  [[nodiscard]] std::uint64_t position() const { return position_; }
  [[nodiscard]] const std::map<Secret, Version>& versions() const { return versions_; }
  [[nodiscard]] const Version* get(const Secret& id) const;
  /// What has that name now, or null.
  [[nodiscard]] const Version* at(const std::string& path) const;
  [[nodiscard]] std::vector<const Version*> list(const std::string& directory) const;
  /// The files with names at or below `top`.
  [[nodiscard]] std::vector<const Version*> files_below(const std::string& top) const;
  /// The first `most` that have changed after `position`.
  [[nodiscard]] std::vector<Version> since(std::uint64_t position, std::size_t most) const;
  [[nodiscard]] const Loads& loads() const { return loads_; }
  /// The size of all files with names.
  [[nodiscard]] std::uint64_t used() const { return used_; }

  void put(Version version);
  void put(Membership membership);
  void set_position(std::uint64_t position);
  /// If it throws, all since the last one is undone.
  void commit();
  /// As commit(), but after a failure the changes stay in memory, for the next call.
  Result<> save();

 private:
  void load();
  void index(const Version& version, int sign);

  Store& store_;
  std::string prefix_;
  Membership membership_;
  std::uint64_t position_ = 0;
  std::map<Secret, Version> versions_;
  /// By parent and path. Two may share a path while a reply or a merge is half taken in.
  std::set<std::tuple<std::string, std::string, Secret>> names_;
  std::set<std::pair<std::uint64_t, Secret>> by_position_;
  Loads loads_;
  std::uint64_t used_ = 0;
  std::set<Secret> unsaved_;
  bool is_head_unsaved_ = false;
};

}  // namespace ferry::detail::locker
