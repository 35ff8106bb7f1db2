#pragma once

#include "actors/protocol/workers/worker_proxy.hpp"

namespace ferry::detail {

/// Takes a message from one task to another of the same home straight to its receiver, if that is
/// on this node or on a co-member, and takes the reply straight back. The home still gets both, as
/// it does of any message, and orders them afterwards: see home/direct_calls.cpp.
///
/// A direct copy is only a shortcut. It may be lost or declined, and then the home's copy counts.
class DirectRouter {
 public:
  DirectRouter(NodeId self, const Names& names, const Host& host, const WorkerProxy& workers,
               Effects& effects)
      : self_(self), names_(names), host_(host), workers_(workers), effects_(effects) {}

  /// Sees each frame on its way from a task to its home, and may change it.
  void on_report(Frame& frame);
  /// Counts a Forward or a PoolRoute that has this `serial`.
  void count(const NodeId& home, std::uint64_t serial);
  void on(const PoolRoute& route);

  void peer_up(const NodeId& peer) { up_.insert(peer); }
  void peer_lost(const NodeId& peer);

 private:
  /// The numbered frames that have come from one home in this session.
  struct Arrivals {
    std::uint64_t count = 0;
    std::uint64_t highest = 0;
  };

  void route(Outgoing& outgoing);
  void route(Answer& answer);
  /// Empty if there is no direct way to `actor`.
  NodeId node_of(const Address& actor);
  /// Whether a frame that `home` has sent is still on its way, although a later one has come. A
  /// direct message could then overtake a message that was sent before its cause.
  [[nodiscard]] bool has_gap(const NodeId& home) const;
  /// References are counted along the links that they cross, so they take no other way than before.
  [[nodiscard]] bool can_carry(const Payload& payload, const Address& from,
                               const Address& to) const;

  NodeId self_;
  const Names& names_;
  const Host& host_;
  const WorkerProxy& workers_;
  Effects& effects_;
  std::map<NodeId, Arrivals> arrivals_;
  std::map<Address, NodeId> routes_;  ///< The tasks that are on co-members, as their homes say.
  std::set<NodeId> up_;
};

}  // namespace ferry::detail
