#pragma once

#include "actors/protocol/pool/proxied_task.hpp"
#include "actors/protocol/pool/tenants.hpp"

namespace ferry::detail {

/// On a member of a pool, the proxy stands between the Host and the homes of its tasks. From the
/// frames that pass, it keeps a RecoveryRecord of each task, which is enough for another member to
/// go on with the task. Each task is in one of three states:
///
///   attached   Its home is connected. It arrives so by an Offer or an ActivateTransferred, and may
///              leave for a co-member by a TaskTransfer.
///   detached   Its home is lost, or take_over() has started it. It runs on.
///   waiting    It needs its home, or its home is back. It has no instance, and the proxy sends the
///              home a Reconcile whenever it can.
///
/// For a detached task the proxy plays the home: it takes the task's checkpoints and answers. None
/// of that counts until the home has adopted it, so a second copy of the task does no harm.
///
/// A node that is in no pool does the same for the tasks that were spawned as detached. For any
/// other actor, the proxy only passes frames on.
class FailoverProxy {
 public:
  FailoverProxy(NodeId self, const Names& names, WorkerProxy& host, const Tenants& tenants,
                Effects& effects)
      : self_(self), names_(names), host_(host), tenants_(tenants), effects_(effects) {}

  // From a task's home.
  void on(const Offer& offer);
  void on(const ActivateTransferred& unpack);
  void on(const Forward& forward, Time now);
  void on(const RequestHandover& request);
  void on(const Resume& resume, Time now);
  void on(const Dismiss& dismiss);
  void on(const Cancel& cancel);
  void on(const OutgoingReply& returned);
  void on(const DirectConfirmed& confirmed);
  // From a co-member.
  void on(const NodeId& co_member, TaskTransfer transfer);
  void on(const NodeId& co_member, const TaskTransferResult& offered);

  /// Sees each frame that leaves the node, and may change it. Returns false to hold it back.
  bool lets_pass(effect::Send& send, Time now);

  /// From an instance, before it reports the end of a turn or that it is frozen.
  void used_home_files(const Instance& instance, HomeFileUse use);

  void peer_up(const NodeId& peer);
  void peer_lost(const NodeId& peer, Time now);
  /// Forgets all tasks and makes no effects, so that their stored records stay.
  void close();

  /// After an effect::RecordChanged. Nothing if the task has left.
  [[nodiscard]] std::optional<RecoveryRecord> record_of(const Address& actor) const;
  /// Goes on with what another member, or an earlier run of this one, has stored.
  void take_over(RecoveryRecord record, Time now);
  /// Makes a detached task wait, once all that it has done is in its recovery record.
  void suspend(const Address& actor);
  /// For a node that is stopping: suspends every task that it keeps, as if their homes were away.
  void suspend_all();
  /// Whether any task that is kept still has an instance.
  [[nodiscard]] bool is_running_any() const;
  /// Ends this copy of a task, unless it is attached.
  void drop(const Address& actor);

  using State = ProxiedTask::State;
  [[nodiscard]] std::optional<State> state_of(const Address& actor) const;
  /// Whether the actor's home hears what it does. That is so of any that the proxy does not follow.
  [[nodiscard]] bool is_attached(const Address& actor) const {
    return state_of(actor).value_or(State::attached) == State::attached;
  }
  /// Whether `message` is from the task to itself, which needs no home.
  [[nodiscard]] bool is_own(const Address& actor, const MessageId& message) const;
  /// The tasks that have no instance.
  [[nodiscard]] std::vector<Placement> waiting() const;

 private:
  struct IncomingTransfer {
    NodeId from;
    RecoveryRecord record;
  };

  // failover_proxy.cpp: while the home is connected.
  ProxiedTask* find(const Address& actor);
  [[nodiscard]] Result<> admits_task(const Address& actor) const;
  [[nodiscard]] bool keeps(const ProxiedTask& task) const {
    return tenants_.keeps_task(task.record.is_detached.has_value());
  }
  ProxiedTask& admit(RecoveryRecord record);
  void activate(ProxiedTask& task);
  bool lets_pass(ProxiedTask& task, Handover& handover, Time now);
  bool lets_pass(ProxiedTask& task, const Outgoing& outgoing);
  bool lets_pass(ProxiedTask& task, const TookDirectly& taken);
  bool lets_pass(ProxiedTask& task, const OfferResult& result);
  bool lets_pass(ProxiedTask& task, const Crashed& crashed, Time now);
  void note(ProxiedTask& task, const Answer& answer);
  void note(ProxiedTask& task, const Progress& progress);
  void note(ProxiedTask& task, const std::vector<Turn>& turns);
  void transfer(ProxiedTask& task);
  void hand_over_instead(ProxiedTask& task);
  void grow(ProxiedTask& task, std::size_t bytes);
  void touch(const ProxiedTask& task);
  void erase(const Address& actor);
  void send(const NodeId& peer, Frame frame);

  // failover_proxy_detached.cpp: while the home is away.
  void detach(ProxiedTask& task);
  void restart(ProxiedTask& task, Time now);
  void checkpoint(ProxiedTask& task);
  void deliver_messages(const ProxiedTask& task, Time now);
  void stall(ProxiedTask& task);
  void rest(ProxiedTask& task);
  void offer_to_home(ProxiedTask& task);

  NodeId self_;
  const Names& names_;
  WorkerProxy& host_;
  const Tenants& tenants_;
  Effects& effects_;
  std::map<Address, ProxiedTask> tasks_;
  std::map<Address, IncomingTransfer> incoming_transfers_;
  std::map<MessageId, Address> unanswered_sends_;
  std::set<NodeId> up_;
};

}  // namespace ferry::detail
