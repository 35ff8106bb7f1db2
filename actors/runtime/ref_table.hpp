#pragma once

#include <functional>
#include <map>

#include "actors/hosting/alarm_clock.hpp"
#include "ferry/detail/behavior.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// Counts remote references across nodes, so that a grant ends exactly when nobody has it any more.
///
/// A node that sends a remote reference keeps one itself until the receiver gives it back. The
/// receiver does so when its last copy goes, or at once if it had the target already. So the loans
/// form a tree with the target's home at its root, and a peer's loans end with its session.
///
/// Any thread may call it, and a remote reference may be dropped under any lock: what follows from
/// that runs on the alarm clock's thread.
class RefTable : public std::enable_shared_from_this<RefTable> {
 public:
  /// Must send the ReleaseRef only if is_current(peer, session) holds, under the lock that orders
  /// it with forget().
  using GiveBack = std::function<void(const NodeId& peer, std::uint64_t session, const Address&)>;

  RefTable(NodeId self, std::shared_ptr<AlarmClock> alarms, GiveBack give_back)
      : self_(self), alarms_(std::move(alarms)), give_back_(std::move(give_back)) {}

  /// Makes a reference to `object`. With a `secret`, it has the same address as in an earlier run.
  RemoteRef create(std::shared_ptr<void> object, const Secret& secret = {});

  /// Returns this node's reference to `address`, or if it has none, one that keeps nothing alive.
  RemoteRef find(const Address& address);

  void lend(const NodeId& peer, const std::vector<RemoteRef>& remote_refs);
  RemoteRef borrow(const NodeId& peer, const Address& address);
  void take_back(const NodeId& peer, const Address& address);

  /// The remote references that this node has sent and that have not been given back.
  std::vector<RemoteRef> lent();

  /// Ends the session with `peer`, or with all if it is empty.
  void forget(const NodeId& peer);
  bool is_current(const NodeId& peer, std::uint64_t session);

 private:
  struct Known {
    std::weak_ptr<const RefTarget> target;
    NodeId lender;
  };
  struct Loan {
    RemoteRef remote_ref;
    std::size_t count = 0;
  };

  RemoteRef add(RefTarget target, const NodeId& lender) FERRY_REQUIRES(mutex_);
  void drop(const Address& address, const NodeId& lender, std::uint64_t session);

  NodeId self_;
  std::shared_ptr<AlarmClock> alarms_;
  GiveBack give_back_;
  Mutex mutex_;
  std::map<Address, Known> known_ FERRY_GUARDED_BY(mutex_);
  std::map<NodeId, std::map<Address, Loan>> loans_ FERRY_GUARDED_BY(mutex_);
  std::map<NodeId, std::uint64_t> sessions_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
