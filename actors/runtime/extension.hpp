// What the layers below the actors' own plug into a Runtime.
#pragma once

#include "actors/protocol/effects.hpp"
#include "actors/recovery/archive.hpp"

namespace ferry::detail {

/// What the file layer keeps on a node.
class Extension : public Belongings {
 public:
  /// Called with no lock held, before anything of the peer's next session. At shutdown it is called
  /// once with an empty `peer`.
  virtual void peer_lost(const NodeId& peer, const Error& cause) = 0;
};

/// What joins a node to the pools that it uses, and to the one that it is a member of.
struct PoolHooks {
  // On a thread that may wait.
  std::function<Result<NodeId>(const effect::Choose&)> choose;
  std::function<Result<>(const Address&)> shift;
  // Under the runtime's lock.
  std::function<void()> seek;
  std::function<void(const NodeId&)> link_changed;
  std::function<void(const Address&)> keep;  ///< Only for a member that keeps tasks.
};

/// Decides for the actors that are moved to "auto".
class Dispatcher {
 public:
  virtual ~Dispatcher() = default;
  /// Chooses and moves, on a thread that may wait.
  virtual Result<> place(const Address& actor) = 0;
  /// Called under the runtime's lock.
  virtual void learn(const effect::Learn& news) = 0;
  /// Stores what it has learnt, on a thread that may wait.
  virtual void save() = 0;
};

}  // namespace ferry::detail
