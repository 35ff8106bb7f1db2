#include <gmock/gmock.h>

#include "tests/simulation/cluster.hpp"

namespace ferry::test {
namespace {

/// How the moves of all seeds ended: 0 for success, else the error's code.
using Outcomes = std::set<int>;

void act_as_an_app(Cluster& cluster, Dice& dice) {
  auto& node = dice.one_of(cluster.nodes);
  // The latest few, as earlier ones are likely to have stopped or been lost.
  const auto actor = cluster.actors[cluster.actors.size() - 1 - dice.below(3)];
  if (dice.percent(25)) {
    cluster.post(node, nullptr, actor, move_handler, name_of(dice.below(node_count)));
  } else if (dice.percent(2)) {
    cluster.post(node, nullptr, actor, stop_handler);
    cluster.spawn(dice.one_of(cluster.nodes));
  } else {
    cluster.post(node, nullptr, actor, "note");
  }
}

void lose_a_peer(Cluster& cluster, Dice& dice) {
  auto& node = dice.one_of(cluster.nodes);
  auto& peer = dice.one_of(cluster.nodes);
  if (!node.names.is_peer(id_of(peer.index))) return;
  cluster.lose(node, peer);
  if (dice.percent(30)) cluster.spawn(dice.one_of(cluster.nodes));
}

/// Returns the node of each living actor.
std::map<Address, std::size_t> check_at_rest(const Cluster& cluster) {
  cluster.ledger.check_all_replied();
  std::map<Address, std::size_t> recorded;
  std::map<Address, std::size_t> running;
  for (const auto& node : cluster.nodes) {
    for (const auto& placement : node.router.placements()) {
      require(!placement.moving, "an actor stays in the middle of a move");
      require(placement.queued == 0, "a message stays in a mailbox or in a home's log");
      if (placement.actor.home == id_of(node.index)) {
        recorded[placement.actor] = index_of(placement.host);
      }
    }
    for (const auto& actor : node.checkpoints) {
      require(recorded.contains(actor), "a checkpoint outlives its actor");
    }
    for (const auto& [number, activation] : node.activations) {
      require(activation.runs(), "an actor stays frozen");
      require(running.emplace(activation.instance.actor, node.index).second,
              "an actor has two owners");
      cluster.ledger.check_survivor(activation.instance.actor, *activation.state);
    }
  }
  require(recorded == running, "the actors are not where their homes have them");
  for (const auto& actor : cluster.actors) {
    require(!cluster.ledger.is_lossless() ||
                running.contains(actor) != cluster.ledger.has_stopped(actor),
            "an actor vanished, or outlived its stop");
  }
  return running;
}

/// With the faults over, each living actor must move and answer as if nothing had happened.
void check_recovery(Cluster& cluster) {
  cluster.chances = {};
  for (const auto& [actor, host] : check_at_rest(cluster)) {
    auto& home = cluster.nodes[index_of(actor.home)];
    const std::size_t destination = host != home.index ? home.index : host == 0 ? 1 : 0;
    const auto first = cluster.ledger.next_tag();
    cluster.post(home, nullptr, actor, move_handler, name_of(destination));
    cluster.post(home, nullptr, actor, "note");
    cluster.settle();
    require(check_at_rest(cluster).at(actor) == destination, "a move did not take its actor there");
    const auto& messages = cluster.ledger.entries();
    require(!messages.at(first).error && !messages.at(first + 1).error,
            "an actor no longer answers");
  }
}

void simulate(Dice& dice, std::size_t losses_per_thousand_steps, Outcomes& outcomes) {
  // System actors are lost with their hosts. world/ has what tasks do then.
  Cluster cluster(dice, dice.percent(50),
                  losses_per_thousand_steps > 0 ? "ferry.simulated" : "simulated");
  for (int actor = 0; actor < 3; ++actor) cluster.spawn(dice.one_of(cluster.nodes));
  cluster.chances = {
      .post = 10 + dice.below(30), .move_request = dice.below(20), .failure = dice.below(20)};
  const auto load_percent = 5 + dice.below(20);
  for (int step = 0; step < 500; ++step) {
    if (dice.below(1000) < losses_per_thousand_steps) lose_a_peer(cluster, dice);
    if (dice.percent(load_percent) || !cluster.step()) act_as_an_app(cluster, dice);
  }
  cluster.settle();
  for (const auto& message : cluster.ledger.entries()) {
    if (message.is_move)
      outcomes.insert(message.error ? static_cast<int>(message.error->code()) : 0);
  }
  check_recovery(cluster);
}

void expect_among(const Outcomes& outcomes, std::initializer_list<Errc> failures) {
  if (is_replay() || testing::Test::HasFailure()) return;
  EXPECT_THAT(outcomes, testing::Contains(0));
  for (const auto code : failures) EXPECT_THAT(outcomes, testing::Contains(static_cast<int>(code)));
}

TEST(MigrationSimulation, OneOwnerHandlesEachMessageOnceAndInOrderWhateverAMoveMeets) {
  Outcomes outcomes;
  for_each_seed(100, [&](Dice& dice) { simulate(dice, 0, outcomes); });
  expect_among(outcomes, {Errc::unknown_type, Errc::handler_failed, Errc::io, Errc::not_found,
                          Errc::actor_gone});
}

TEST(MigrationSimulation, AfterLostPeersEachMessageHasAReplyAndNoSystemActorStaysFrozen) {
  Outcomes outcomes;
  for_each_seed(700, [&](Dice& dice) { simulate(dice, 5 + dice.below(30), outcomes); });
  expect_among(outcomes, {Errc::unreachable});
}

}  // namespace
}  // namespace ferry::test
