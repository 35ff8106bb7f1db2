#pragma once

#include "tests/simulation/world/world.hpp"

namespace ferry::test {

/// Stands for etcd, the volume, and the threads around the Deputies and the Home. It is worse than
/// the real ones: recovery records are stored late, tasks are taken from members that are alive,
/// and the device gives up on a pool that has its task. None of that may break a promise.
class SimulatedPool {
 public:
  SimulatedPool(World& world, Dice& dice, SimulatedNode::Tally& tally)
      : world_(world), dice_(dice), tally_(tally) {
    world.on_keep = [this](std::size_t member, const Address& task) {
      world_.nodes[member]->life.after(dice_.up_to(dice_.percent(10) ? 10s : 100ms),
                                       [this, member, task] { store(member, task); });
    };
    look_later();
  }

  [[nodiscard]] bool is_empty() const { return ownerships_.empty(); }

 private:
  struct Ownership {
    std::size_t owner = 0;
    std::string record;
  };

  [[nodiscard]] std::optional<FailoverProxy::State> state_on(std::size_t member,
                                                             const Address& task) const {
    const auto& node = world_.nodes[member];
    return node ? node->router().failover().state_of(task) : std::nullopt;
  }

  void store(std::size_t member, const Address& task) {
    const auto record = world_.nodes[member]->router().failover().record_of(task);
    const bool is_owner = ownerships_.contains(task) && ownerships_.at(task).owner == member;
    if (!record && is_owner) ownerships_.erase(task);
    if (record && (is_owner || !ownerships_.contains(task) ||
                   state_on(member, task) == FailoverProxy::State::attached))
      ownerships_[task] = {member, encode(*record).bytes};
  }

  void look_later() {
    world_.timeline.at(world_.timeline.now() + 1s + dice_.up_to(4s), [this] {
      for (auto& [task, ownership] : ownerships_) take_over(task, ownership);
      if (world_.nodes[device]) search();
      look_later();
    });
  }

  void take_over(const Address& task, Ownership& ownership) {
    const bool is_mistaken = !world_.is_calm() && dice_.percent(5);
    const auto successor = world_.nodes[ownership.owner] && !is_mistaken
                               ? ownership.owner
                               : node_count - ownership.owner;
    if (!world_.nodes[successor] || state_on(successor, task)) return;
    ownership.owner = successor;
    ++tally_.takeovers;
    auto& node = *world_.nodes[successor];
    node.step([&](Router& router) {
      router.failover().take_over(value_or_throw(decode<RecoveryRecord>(ownership.record)),
                                  node.life.now());
    });
  }

  void search() {
    auto& home = *world_.nodes[device];
    for (const auto& missing_tasks : home.router().home().missing_tasks()) {
      const auto& task = missing_tasks.actor;
      const bool is_held = ownerships_.contains(task) || state_on(1, task) || state_on(2, task);
      if (is_held && (world_.is_calm() || dice_.percent(97))) continue;
      home.step(
          [&](Router& router) { router.home().take_back(task, "it is lost", simulated_pool); });
    }
  }

  World& world_;
  Dice& dice_;
  SimulatedNode::Tally& tally_;
  std::map<Address, Ownership> ownerships_;
};

}  // namespace ferry::test
