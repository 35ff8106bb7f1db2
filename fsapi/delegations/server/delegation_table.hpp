#pragma once

#include <list>
#include <map>

#include "fsapi/delegations/messages.hpp"

namespace ferry::detail {

/// A device and an inode number.
using InodeKey = std::pair<std::uint64_t, std::uint64_t>;

/// Which caches have which rights on a node's inodes, as a state machine without I/O.
///
/// All work on an inode runs in a turn. A turn runs once no earlier or running turn of another
/// holder conflicts with it and the rights in its way have come back, so none starves and none
/// deadlocks. A cache that shares is passed over when its lease ends. An exclusive one may have
/// changes that nobody else has, so it is waited for until it is removed.
class DelegationTable {
 public:
  using Holder = std::uint64_t;
  using Turn = std::uint64_t;
  using Needs = std::map<InodeKey, Mode>;

  /// Works on the disk itself, and has no rights.
  static constexpr Holder native = 0;
  static constexpr InodeKey every_inode{0, 0};

  Turn begin(Holder holder);
  /// Returns whether any is new to the turn, which then no longer runs.
  bool need(Turn turn, const Needs& needs);
  /// Unless `is_polite`, it recalls what is in the way. Try again after any input, and by
  /// deadline().
  bool try_run(Turn turn, Time now, bool is_polite = false);
  void end(Turn turn);

  /// Gives the holder of a running turn what it can have on an inode that the turn needs. On any
  /// other it keeps what it has.
  Right grant(Turn turn, const InodeKey& key, Right most);
  /// For an inode that the holder has just made.
  void grant_new(Holder holder, const InodeKey& key);
  void renew(Holder holder, Time until);

  /// Asks for the holder's right on `key`, or on every_inode.
  void recall(Holder holder, const InodeKey& key);
  /// What must be sent to the holder, before or with its next lease.
  std::vector<std::pair<InodeKey, Right>> take_recalls(Holder holder);
  void release(Holder holder, const InodeKey& key, Right keep);
  /// For an inode that the holder can no longer use.
  void drop(Holder holder, const InodeKey& key);
  void remove(Holder holder);

  /// Whether the holder has a right that nobody has asked for.
  [[nodiscard]] bool holds(Holder holder, const InodeKey& key) const;
  [[nodiscard]] bool has_recalls(Holder holder) const;
  [[nodiscard]] bool is_waiting(Holder holder) const;
  /// Whether it has had new needs since it was last tried.
  [[nodiscard]] bool was_extended(Turn turn) const { return turns_.at(turn).was_extended; }
  [[nodiscard]] Time deadline(Turn turn) const { return turns_.at(turn).deadline; }

 private:
  struct Held {
    Right right = Right::none;
    Right asked = Right::exclusive;  ///< Below `right` while a recall is unanswered.
    Time lapses_at = never;
  };
  struct Cache {
    Time lease_ends;
    std::vector<std::pair<InodeKey, Right>> recalls;
  };
  struct Pending {
    Holder holder = native;
    Needs needs;
    bool is_running = false;
    bool was_extended = false;
    Time deadline = never;
  };
  using Holders = std::map<Holder, Held>;

  static bool conflict(const Pending& one, const Pending& other);
  bool clear(Pending& turn, const InodeKey& key, Holders& holders, Mode mode, Time now,
             bool is_polite);
  void ask(Holder holder, const InodeKey& key, Held& held, Right keep);

  std::map<InodeKey, Holders> rights_;
  std::map<Holder, Cache> caches_;
  std::map<Turn, Pending> turns_;
  Turn last_turn_ = 0;
};

}  // namespace ferry::detail
