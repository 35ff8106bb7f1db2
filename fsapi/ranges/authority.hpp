#pragma once

#include <set>

#include "fsapi/ranges/policies/access_history.hpp"

namespace ferry::detail {

/// The File actor's half of the range-lease protocol, as a state machine without I/O: who may read
/// and write which bytes of one file, and which cached bytes are out of date. A *holder* is a
/// Replica, named by its actor's address.
///
/// Requests are served in order, each all at once, so none starves and none deadlocks. A grant
/// reaches as far as it can without disturbing anyone: a file's only user gets all of it.
/// A reader that does not answer is passed over when its lease ends. A writer may have bytes that
/// nobody else has, so it is waited for until its node is lost.
///
/// After any input, call take(). Carry out the disk operations that need the disk in order, and
/// deliver each holder's orders by their numbers. Call take() again by deadline().
class Authority {
 public:
  Authority() = default;

  /// `home_replica` works on the disk itself. It starts with all rights, and as it cannot be cut
  /// off from the disk, it has no lease.
  Authority(const Address& home_replica, Duration lease, RangePolicy policy = {});

  /// Makes a new authority take the place of the `generation`th that was lost. As in NFSv4, it
  /// starts with a grace period: it serves no request until each of the writers has sent its bytes
  /// again or is lost, and all old leases have ended. `lost` are the writers known to be lost.
  void take_over(const ReclaimState& state, const std::set<Address>& lost, std::uint64_t generation,
                 Time now);
  /// What take_over() would need if this authority were lost now.
  [[nodiscard]] ReclaimState reclaim_state() const;
  /// Takes in a holder of an earlier authority that was not among the writers.
  void rejoin(const Address& holder);

  /// Must come before a holder's first request.
  void admit(const Address& holder);

  /// The caller has checked that the request's grant allows it.
  void receive(const Address& holder, Request request, Time now);
  void refuse(const Address& holder, Ticket ticket, const Error& cause);

  void holder_lost(const Address& holder);
  void node_lost(const NodeId& node);
  /// Like node_lost(), for a node whose process has ended. Its leases need not be waited out.
  void node_ended(const NodeId& node);

  std::vector<DiskOperation> take(Time now);
  [[nodiscard]] Time deadline() const { return deadline_; }

  /// Call it after restoring the fields on a clock that is `ahead` of the one they were saved on.
  void shift_clock(Duration ahead);

  [[nodiscard]] const Address& home_replica() const { return home_replica_; }
  [[nodiscard]] RangePolicy policy() const { return history_.policy(); }

  FERRY_FIELDS(home_replica_, lease_, history_, holders_, queue_, patching_, patches_,
               begun_update_, generation_)

 private:
  /// The rights in one Grant, which a Release may have crossed.
  struct Given {
    std::uint64_t number = 0;
    Claim rights;
    FERRY_FIELDS(number, rights)
  };
  struct Holder {
    Rights rights;
    RangeSet changed;       ///< What others have written where this holder has no right to read.
    Duration lease_ends{};  ///< Since the clock's epoch.
    std::uint64_t orders = 0;
    std::uint64_t grants = 0;
    std::list<Given> perhaps_unseen;
    bool has_read = false;  ///< It has shown that it may read, so it may be sent bytes unasked.
    bool has_written = false;
    bool knows_size = false;
    bool revoked = false;  ///< It has been sent a Revoke for the first request in the queue.
    bool lost = false;     ///< It is kept only until its lease ends.
    FERRY_FIELDS(rights, changed, lease_ends, orders, grants, perhaps_unseen, has_read, has_written,
                 knows_size, revoked, lost)
  };
  struct Waiting {
    Address holder;
    std::variant<Acquire, Command> request;
    FERRY_FIELDS(holder, request)
  };
  /// The update that is first in the queue has been sent to `reader`.
  struct Patching {
    Address reader;
    bool answered;  // With an initialiser, Clang cannot construct it in an optional of this class.
    FERRY_FIELDS(reader, answered)
  };

  // authority.cpp: requests come and go.
  Holder* find(const Address& address);
  Holder& start_reclaim(const Address& address);
  void enqueue(const Address& holder, Ticket ticket, std::variant<Acquire, Command> request);
  [[nodiscard]] bool goes_first(const Waiting& waiting) const;
  void release(const Address& address, Holder& holder, Release release);
  void mark_changed(const RangeSet& ranges, const Address& by);
  void drop_requests_of(const Address& address);
  void pop();
  void forget_revokes();
  void send(const Address& address, decltype(DiskOperation::work) work, bool needs_disk = true);

  // authority_grants.cpp: requests are served.
  bool serve(const Address& address, const Acquire& acquire, Time now);
  bool serve(const Address& address, const Command& command, Time now);
  bool serve_update(const Address& address, const Command& command, Time now);
  bool revoke_conflicts(const Revoke& revoke, const Address& spared, Time now);
  bool has_lapsed(const Holder& holder, Time now);
  void answer(const Address& address, const Acquire& acquire, Claim rights, Time now);
  void pass_on(const Address& giver, const Claim& given, const std::optional<RangeSet>& to_push);
  void push(const Address& address, const Claim& wish, const RangeSet& reads);
  void grant(const Address& address, Grant grant, const RangeSet& reads);
  [[nodiscard]] Claim available(const Address& address, Claim wish) const;
  [[nodiscard]] Range gap_around(const Address& address, Mode mode, Range need) const;

  Address home_replica_;
  Duration lease_{};
  AccessHistory history_;
  std::map<Address, Holder> holders_;
  std::list<Waiting> queue_;
  std::optional<Patching> patching_;
  Ticket patches_ = 0;
  std::optional<ReclaimState::BegunUpdate> begun_update_;
  std::uint64_t generation_ = 0;  ///< How many authorities were lost before this one.
  Time deadline_ = never;
  std::vector<DiskOperation> disk_operations_;
};

}  // namespace ferry::detail
