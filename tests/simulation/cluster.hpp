#pragma once

#include <functional>

#include "actors/protocol/router.hpp"
#include "tests/simulation/frame_network.hpp"
#include "tests/simulation/ledger.hpp"

namespace ferry::test {

/// Three Routers with simulated activations, disks and links. Each step() lets one of those act.
class Cluster {
 public:
  /// In percent.
  struct Chances {
    std::size_t post = 0;  ///< That a handler sends a message, and then each further one.
    std::size_t move_request = 0;
    std::size_t failure = 0;  ///< Of unpacking, packing and saving.
  };

  /// Follows the real Activation: jobs run in order, and a pause takes effect ahead of them.
  struct Activation {
    Instance instance;
    std::optional<Handled> state;
    int pauses = 0;
    std::deque<Effect> jobs;

    [[nodiscard]] bool runs() const { return state && pauses == 0; }
  };

  struct Node {
    Node(std::size_t position, bool star)
        : index(position), names(index, star), router(id_of(index), {index + 1, 1}, names) {}

    std::size_t index;
    SimulatedNames names;
    Router router;
    std::map<std::uint64_t, Activation> activations;
    std::deque<Effect> disk_jobs;
    std::set<Address> checkpoints;
    std::array<LinkEnd, node_count> links;
  };

  Cluster(Dice& dice, bool star, std::string type) : dice_(dice), type_(std::move(type)) {
    for (std::size_t index = 0; index < node_count; ++index) nodes.emplace_back(index, star);
  }

  void spawn(Node& home) {
    const Address actor{id_of(home.index), {actors.size() + 1, 2}};
    const auto instance = home.router.spawn(actor, type_, {actors.size() + 1, 3});
    home.activations[instance.number] = {instance, Handled()};
    actors.push_back(actor);
  }

  /// `from` is null for the app. A message with a destination is a move.
  void post(Node& node, const Instance* from, const Address& to, std::string_view handler,
            const std::string& destination = {}) {
    const bool is_move = handler == move_handler;
    const auto text = is_move ? destination : std::to_string(ledger.next_tag());
    const auto id = node.router.send(
        from, {.to = to, .handler = std::string(handler), .arguments = {text}}, now_);
    const bool reaches_home = to.home == id_of(node.index) || node.names.is_peer(to.home);
    const bool may_lack_route = from != nullptr && from->actor.home != to.home &&
                                !nodes[index_of(from->actor.home)].names.is_peer(to.home);
    if (id) {
      ledger.posted(*id, {from != nullptr ? from->actor : Address(), node.index, to, is_move,
                          !reaches_home, handler == stop_handler, may_lack_route});
    } else {
      require(!reaches_home, "a message with a route was refused");
    }
    carry_out(node);
  }

  void lose(Node& node, Node& peer) {
    ledger.allow_losses();
    node.links.at(peer.index).give_up(peer.links.at(node.index));
    node.router.peer_lost(id_of(peer.index), {Errc::unreachable, "it was silent"}, now_);
    carry_out(node);
    // As the transport does: what a loss makes a node say must not reach the next session.
    node.links.at(peer.index).queued.clear();
  }

  /// Returns false if nothing is left to do but wait.
  bool step() {
    std::vector<std::function<void()>> choices;
    for (auto& node : nodes) {
      for (auto& entry : node.activations) {
        if (!entry.second.jobs.empty()) choices.emplace_back([&] { run_job(node, entry.second); });
      }
      if (!node.disk_jobs.empty()) choices.emplace_back([&] { run_disk_job(node); });
      for (auto& peer : nodes) {
        if (node.names.is_peer(id_of(peer.index))) add_link_choices(node, peer, choices);
      }
    }
    if (choices.empty()) return false;
    dice_.one_of(choices)();
    return true;
  }

  /// Runs until nothing is left to do, however long one waits.
  void settle() {
    for (std::size_t steps = 0;; ++steps) {
      require(steps < 100'000, "the nodes never come to rest");
      if (step()) continue;
      if (ledger.is_lossless()) return;
      auto deadline = never;
      for (auto& node : nodes) deadline = std::min(deadline, node.router.host().deadline());
      if (deadline == never) return;
      now_ = deadline;
      for (auto& node : nodes) {
        node.router.host().tick(now_);
        carry_out(node);
      }
    }
  }

  std::deque<Node> nodes;
  std::vector<Address> actors;
  Chances chances;
  Ledger ledger;

 private:
  void add_link_choices(Node& node, Node& peer, std::vector<std::function<void()>>& choices) {
    auto& near = node.links.at(peer.index);
    auto& far = peer.links.at(node.index);
    if (auto* channels = near.arriving(far)) {
      choices.emplace_back([this, &node, &peer, channels] {
        node.router.receive(id_of(peer.index), LinkEnd::pop(*channels, dice_), now_);
        carry_out(node);
      });
    }
    // Both are slow, so that much happens while the ends disagree and while moves wait.
    if (near.state == LinkEnd::State::forsaken) {
      choices.emplace_back([this, &node, &peer] {
        if (dice_.percent(15)) lose(node, peer);
      });
    } else if (near.state == LinkEnd::State::down && far.state == LinkEnd::State::down) {
      choices.emplace_back([this, &node, &peer] {
        if (dice_.percent(15)) connect(node, peer);
      });
    }
  }

  void connect(Node& one, Node& other) {
    for (auto [node, peer] : {std::pair(&one, &other), std::pair(&other, &one)}) {
      node->links.at(peer->index).state = LinkEnd::State::up;
      node->router.peer_up(id_of(peer->index));
      carry_out(*node);
    }
  }

  void carry_out(Node& node) {
    for (const auto& each : node.router.take(now_)) {
      const auto queue = [&](const Instance& instance) -> Activation& {
        auto& activation = node.activations.at(instance.number);
        activation.jobs.push_back(each);
        return activation;
      };
      const auto cases = Overloaded{
          [&](const effect::Send& send) {
            require(node.names.is_peer(send.peer), "a frame went to a node that is no peer");
            node.links.at(index_of(send.peer)).send(send.frame);
          },
          [&](const effect::Complete& complete) { ledger.complete(node.index, complete.reply); },
          [&](const effect::Activate& activate) {
            node.activations[activate.instance.number] = {activate.instance};
            queue(activate.instance);
          },
          [&](const effect::Deliver& deliver) { queue(deliver.instance); },
          [&](const effect::Freeze& freeze) { ++queue(freeze.instance).pauses; },
          [&](const effect::Thaw& thaw) { queue(thaw.instance); },
          [&](const effect::Discard& discard) { node.activations.erase(discard.instance.number); },
          [&](const effect::Append&) { node.disk_jobs.push_back(each); },
          [&](const effect::Save&) { node.disk_jobs.push_back(each); },
          [&](const effect::Erase&) { node.disk_jobs.push_back(each); },
          [&](const effect::Rewind&) { node.disk_jobs.push_back(each); },
          [](const auto&) {},
      };
      std::visit(cases, each);
    }
  }

  void run_job(Node& node, Activation& activation) {
    const auto job = std::move(activation.jobs.front());
    activation.jobs.pop_front();
    auto& host = node.router.host();
    if (const auto* activate = std::get_if<effect::Activate>(&job)) {
      const auto failure = perhaps_fail(Errc::unknown_type);
      if (!failure) {
        activation.state = value_or_throw(decode<Handled>(*activate->image->snapshot.layers.at(0)));
      }
      host.activated(activation.instance, failure);
    } else if (const auto* deliver = std::get_if<effect::Deliver>(&job)) {
      if (activation.runs()) handle(node, activation, *deliver->message);
    } else if (std::holds_alternative<effect::Thaw>(job)) {
      --activation.pauses;
    } else if (const auto failure = perhaps_fail(Errc::handler_failed)) {
      host.frozen(activation.instance, tl::unexpected(*failure), now_);
    } else {
      const auto state =
          std::make_shared<const std::string>(encode(activation.state.value()).bytes);
      host.frozen(activation.instance, Snapshot{type_, 1, {state}}, now_);
    }
    check_one_owner(activation.instance.actor);
    carry_out(node);
  }

  void handle(Node& node, Activation& activation, const Message& message) {
    const auto self = activation.instance;
    node.router.host().begin(self, 0, Skip::no);
    ledger.handle(node.index, self.actor, std::stoul(message.arguments.bytes), *activation.state);
    while (dice_.percent(chances.post)) post(node, &self, dice_.one_of(actors), "note");

    auto& host = node.router.host();
    const bool stops = message.handler == stop_handler;
    if (!stops && dice_.percent(chances.move_request))
      host.request_move(self, name_of(dice_.below(node_count)));
    host.handled(self, message.arguments, now_);
    if (!stops) return;
    ledger.stopped(self.actor);
    host.ended(self);
  }

  void run_disk_job(Node& node) {
    const auto job = std::move(node.disk_jobs.front());
    node.disk_jobs.pop_front();
    const auto cases = Overloaded{
        [&](const effect::Append& append) {
          node.router.home().journalled(append.actor, append.position + 1, {});
        },
        [&](const effect::Save& save) {
          const auto failure = perhaps_fail(Errc::io);
          if (!failure) node.checkpoints.insert(save.header.actor);
          node.router.home().stored(save.header.actor, failure);
        },
        [&](const effect::Rewind& rewind) { node.router.home().stored(rewind.header.actor, {}); },
        [&](const effect::Erase& erase) {
          node.checkpoints.erase(erase.actor);
          node.router.home().stored(erase.actor, {});
        },
        [](const auto&) {},
    };
    std::visit(cases, job);
    carry_out(node);
  }

  /// A host that is cut off goes on until it notices, so this holds only without losses.
  void check_one_owner(const Address& actor) const {
    std::size_t owners = 0;
    for (const auto& node : nodes) {
      for (const auto& [number, activation] : node.activations) {
        owners += activation.instance.actor == actor && activation.runs() ? 1 : 0;
      }
    }
    require(owners <= 1 || !ledger.is_lossless(), "an actor runs on two nodes at once");
  }

  std::optional<Error> perhaps_fail(Errc code) {
    if (!dice_.percent(chances.failure)) return std::nullopt;
    return Error(code, "a simulated failure");
  }

  Dice& dice_;
  std::string type_;
  Time now_{std::chrono::hours(1)};
};

}  // namespace ferry::test
