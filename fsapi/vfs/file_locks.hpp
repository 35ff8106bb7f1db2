#pragma once

#include <map>

#include "fsapi/vfs/file_lock.hpp"

namespace ferry::detail {

/// The locks on one file, by the rules of flock and fcntl. One thread uses it at a time.
class FileLocks {
 public:
  /// Whoever numbers a set of owners, such as a mount or a grant. Equal numbers in two realms are
  /// two owners.
  using Realm = const void*;

  /// A lock that is in the way, or one of Kind::none.
  [[nodiscard]] FileLock test(Realm realm, const FileLock& lock) const {
    using Kind = FileLock::Kind;
    for (const auto& [owner, held] : owners_) {
      if (owner == key_of(realm, lock) || std::get<bool>(owner) != lock.is_flock) continue;
      for (const auto kind : {Kind::exclusive, Kind::shared}) {
        const auto& ranges = kind == Kind::shared ? held.shared : held.exclusive;
        const bool clashes =
            lock.kind != Kind::none && std::max(kind, lock.kind) == Kind::exclusive;
        for (const auto& range : clashes ? ranges.inside() : std::vector<Range>()) {
          if (!range.within(lock.range).empty()) return {kind, 0, lock.is_flock, range};
        }
      }
    }
    return {};
  }

  bool take(Realm realm, const FileLock& lock) {
    // As in the kernel, a flock is given up before it is changed.
    if (lock.is_flock) owners_.erase(key_of(realm, lock));
    if (test(realm, lock).kind != FileLock::Kind::none) return false;
    auto& [shared, exclusive] = owners_[key_of(realm, lock)];
    shared.remove(lock.range);
    exclusive.remove(lock.range);
    if (lock.kind == FileLock::Kind::shared) shared.add(lock.range);
    if (lock.kind == FileLock::Kind::exclusive) exclusive.add(lock.range);
    if (shared.empty() && exclusive.empty()) owners_.erase(key_of(realm, lock));
    return true;
  }

  [[nodiscard]] bool empty() const { return owners_.empty(); }
  [[nodiscard]] bool has(Realm realm, std::uint64_t owner) const {
    return owners_.contains({realm, owner, false});
  }
  [[nodiscard]] bool has_other_than(Realm realm, std::uint64_t owner) const {
    return owners_.size() > (has(realm, owner) ? 1 : 0);
  }
  /// What any owner has locked, by flock or else by fcntl.
  [[nodiscard]] RangeSet held(bool is_flock) const {
    RangeSet all;
    for (const auto& [owner, each] : owners_) {
      if (std::get<bool>(owner) == is_flock) (all |= each.shared) |= each.exclusive;
    }
    return all;
  }
  /// The part of that which is locked exclusively.
  [[nodiscard]] RangeSet held_exclusively(bool is_flock) const {
    RangeSet all;
    for (const auto& [owner, each] : owners_) {
      if (std::get<bool>(owner) == is_flock) all |= each.exclusive;
    }
    return all;
  }
  void end_all(Realm realm) {
    std::erase_if(owners_,
                  [&](const auto& entry) { return std::get<Realm>(entry.first) == realm; });
  }

 private:
  using Key = std::tuple<Realm, std::uint64_t, bool>;
  struct Held {
    RangeSet shared;
    RangeSet exclusive;
  };

  static Key key_of(Realm realm, const FileLock& lock) {
    return {realm, lock.owner, lock.is_flock};
  }

  std::map<Key, Held> owners_;
};

}  // namespace ferry::detail
