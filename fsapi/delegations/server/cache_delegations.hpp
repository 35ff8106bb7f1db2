#pragma once

#include <functional>

#include "fsapi/delegations/server/delegation_table.hpp"

namespace ferry::detail {

/// The way to a DelegationTable that several servers share. On a node, it locks the table and wakes
/// the servers that have work. A simulator can use the table directly.
class TableAccess {
 public:
  using Use = std::function<void(DelegationTable&)>;

  virtual ~TableAccess() = default;

  /// For questions, and for inputs that free nothing.
  virtual void use(const Use& use) = 0;
  /// For inputs that may let another holder's reservation run.
  virtual void make_way(const Use& use) = 0;
  /// As DelegationTable::try_run(), which may leave recalls for other holders to send.
  virtual bool try_run(DelegationTable::Reservation reservation, Time now, bool is_polite) = 0;
};

/// One cache's part of the DelegationTable, which says what each function does.
class CacheDelegations {
 public:
  using Reservation = DelegationTable::Reservation;

  CacheDelegations(TableAccess& table, DelegationTable::Holder holder)
      : table_(table), holder_(holder) {}

  Reservation begin();
  bool need(Reservation reservation, const DelegationTable::Needs& needs);
  bool try_run(Reservation reservation, Time now);
  /// Runs the reservation only if that takes no recall.
  bool try_run_politely(Reservation reservation);
  Time deadline(Reservation reservation);
  void end(Reservation reservation);

  Right grant(Reservation reservation, const InodeKey& key, Right most);
  void grant_new(const InodeKey& key);
  bool holds(const InodeKey& key);

  void recall(const InodeKey& key);
  void recall_all() { recall(DelegationTable::every_inode); }
  /// Takes the recalls and extends the lease in one step, so that no recall can come between.
  std::vector<std::pair<InodeKey, Right>> renew_and_take_recalls(Time lease_ends);
  void release(const std::vector<std::pair<InodeKey, Right>>& kept);
  void drop(const InodeKey& key);
  /// Ends all of the cache's delegations and reservations.
  void remove();

 private:
  template <class Question>
  auto ask(const Question& question);

  TableAccess& table_;
  DelegationTable::Holder holder_;
};

}  // namespace ferry::detail
