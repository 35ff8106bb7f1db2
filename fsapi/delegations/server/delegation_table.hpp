#pragma once

#include <map>

#include "fsapi/delegations/messages.hpp"

namespace ferry::detail {

/// Which caches have which delegations on a node's inodes, as a state machine without I/O.
///
/// All work on an inode runs under a reservation, which names the inodes that the work needs. A
/// reservation runs once no earlier or running one of another holder conflicts with it, and the
/// delegations in its way have come back. So none starves and none deadlocks. A cache with a shared
/// delegation is passed over when its lease ends. A cache with an exclusive one may have changes
/// that nobody else has, so it is waited for until it is removed.
class DelegationTable {
 public:
  using Holder = std::uint64_t;
  using Reservation = std::uint64_t;
  using Needs = std::map<InodeKey, Mode>;

  /// The holder for work that the node does on its own disk. It never has a delegation.
  static constexpr Holder native = 0;
  /// To need it for reading is to need all changes so far at home, as a sync does. Each cache that
  /// may have any gets a *flush*: a recall of every_inode that lets it keep all its rights.
  static constexpr InodeKey every_inode{0, 0};

  Reservation begin(Holder holder);
  /// Adds `needs`. Returns whether any of them is new, in which case the reservation stops running.
  bool need(Reservation reservation, const Needs& needs);
  /// Returns whether the reservation runs. Unless `is_polite`, it recalls the delegations that are
  /// in the way. Try again after any input, and by deadline().
  bool try_run(Reservation reservation, Time now, bool is_polite = false);
  void end(Reservation reservation);

  /// Gives the holder of a running reservation the strongest right, up to `most`, that it can have
  /// on an inode that the reservation needs. On any other inode the holder keeps what it has.
  Right grant(Reservation reservation, const InodeKey& key, Right most);
  /// For an inode that the holder has just made.
  void grant_new(Holder holder, const InodeKey& key);
  void renew(Holder holder, Time until);

  /// Asks for the holder's right on `key`, or on every_inode.
  void recall(Holder holder, const InodeKey& key);
  /// The recalls that must be sent to the holder, before or with its next lease.
  std::vector<std::pair<InodeKey, Right>> take_recalls(Holder holder);
  void release(Holder holder, const InodeKey& key, Right keep);
  /// For an inode that the holder can no longer use.
  void drop(Holder holder, const InodeKey& key);
  void remove(Holder holder);

  /// Whether the holder has a right that nobody has asked for.
  [[nodiscard]] bool holds(Holder holder, const InodeKey& key) const;
  [[nodiscard]] bool has_recalls(Holder holder) const;
  [[nodiscard]] bool is_waiting(Holder holder) const;
  /// Whether the reservation has had new needs since it was last tried.
  [[nodiscard]] bool was_extended(Reservation reservation) const {
    return reservations_.at(reservation).was_extended;
  }
  [[nodiscard]] Time deadline(Reservation reservation) const {
    return reservations_.at(reservation).deadline;
  }

 private:
  struct Held {
    Right right = Right::none;
    Right asked = Right::exclusive;  ///< Below `right` while a recall is unanswered.
    Time lapses_at = never;
  };
  struct Cache {
    Time lease_ends;
    std::vector<std::pair<InodeKey, Right>> recalls;
    std::uint64_t flushes_asked = 0;
    std::uint64_t flushes_answered = 0;
  };
  struct ReservationState {
    Holder holder = native;
    Needs needs;
    bool is_running = false;
    bool was_extended = false;
    Time deadline = never;
    /// Once it has asked for them: the number of the flush that each holder must answer.
    std::optional<std::map<Holder, std::uint64_t>> flushes;
  };
  using Holders = std::map<Holder, Held>;

  static bool conflict(const ReservationState& one, const ReservationState& other);
  bool recall_conflicts(ReservationState& reservation, const InodeKey& key, Holders& holders,
                        Mode mode, Time now, bool is_polite);
  bool is_flushed(ReservationState& reservation);
  void queue_recall(Holder holder, const InodeKey& key, Held& held, Right keep);

  std::map<InodeKey, Holders> rights_;
  std::map<Holder, Cache> caches_;
  std::map<Reservation, ReservationState> reservations_;
  Reservation last_reservation_ = 0;
};

}  // namespace ferry::detail
