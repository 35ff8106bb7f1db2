#pragma once

#include "actors/protocol/direct_router.hpp"
#include "actors/protocol/outbox.hpp"
#include "actors/protocol/pool/failover_proxy.hpp"

namespace ferry::detail {

/// One node's actor directory, as a state machine without I/O. It takes each message to its actor
/// and each reply back, and joins the node's Home and Host.
///
/// A message goes straight to an actor that runs here, and otherwise by way of the actor's home.
/// If this node is not paired with that home, it goes by way of the sender's home first.
/// Messages to and from a recorded task always go by way of its home, which journals them. A
/// DirectRouter may send a copy ahead.
///
/// After any input, here or to home() or host(), call take() and carry out its effects in order.
class Router {
 public:
  /// `app_sender` stands for the threads of the app, and must be new at each start.
  Router(NodeId self, Secret app_sender, const Names& names);

  Instance spawn(const Address& actor, const std::string& type, const Secret& sender,
                 const ActorSettings& settings = {});

  /// Numbers the message and sends it, from `sender`, or from the app if that is null.
  /// An effect::Complete follows, unless this fails.
  Result<MessageId> send(const Instance* sender, Message message, Time now);

  /// Whether one more message to `to` stays within the limits. Senders wait for this.
  [[nodiscard]] bool has_room(const Address& to, std::size_t bytes) const {
    return outbox_.has_room(to, bytes);
  }

  /// How many messages from this node to `to` have no reply yet.
  [[nodiscard]] std::size_t unanswered(const Address& to) const { return outbox_.count(to); }

  /// `peer` must be the key that the frame came with.
  void receive(const NodeId& peer, Frame frame, Time now);
  void peer_up(const NodeId& peer);
  void peer_lost(const NodeId& peer, const Error& cause, Time now);

  /// For a worker: `node` passes on the frames of the tasks' homes, and hears what the tasks do.
  void set_supervisor(const NodeId& node) { supervisor_ = node; }
  /// From an instance, before it reports the end of a turn or that it is frozen.
  void used_home_files(const Instance& instance, HomeFileUse use);

  /// Discards every actor here, and fails every message that has no reply.
  void shut_down();

  Home& home() { return home_; }
  [[nodiscard]] const Home& home() const { return home_; }
  Host& host() { return host_; }
  WorkerProxy& workers() { return workers_; }
  [[nodiscard]] const WorkerProxy& workers() const { return workers_; }
  Tenants& tenants() { return tenants_; }
  FailoverProxy& failover() { return failover_; }

  Effects take(Time now);
  /// The same, but appends the effects to `outside`.
  void take(Time now, Effects& outside);

  /// The actors whose home or host is this node.
  [[nodiscard]] std::vector<Placement> placements() const;

 private:
  [[nodiscard]] bool needs_journal(const Instance& sender, const Message& message) const;
  /// Returns false unless the frame is one of those between a worker and its supervisor.
  bool receive_for_worker(const NodeId& peer, Frame& frame);
  void dispatch(const NodeId& peer, Frame frame, Time now);
  /// Whether `peer` may send DirectMessages and DirectReplies.
  [[nodiscard]] bool is_neighbour(const NodeId& peer) const;
  void take_effects(Time now, Effects& outside);
  void accept_message(const NodeId& peer, SendMessage sent, Time now);
  void relay(const NodeId& peer, const SendMessage& sent, Time now);
  void route(const MessagePtr& message, const NodeId& next_hop, Time now);
  void settle(Reply reply);
  [[nodiscard]] bool reaches(const NodeId& node) const;

  NodeId self_;
  const Names& names_;
  NodeId supervisor_;
  Effects effects_;
  Effects taken_;  ///< Empty between calls. It is a member so that take() need not allocate.
  Sequencer app_sequencer_;
  Outbox outbox_;
  Home home_;
  Host host_;
  WorkerProxy workers_;
  Tenants tenants_;
  FailoverProxy failover_;
  DirectRouter direct_;
};

}  // namespace ferry::detail
