#pragma once

#include "actors/base/limits.hpp"
#include "tests/simulation/world/node.hpp"

namespace ferry::test {

/// A device and two servers, the network between them, and what goes wrong with all four.
class World {
 public:
  static constexpr const char* first_content = "start";

  World(Dice& dice, SimulatedNode::Tally& tally, Pooling pooling)
      : timeline(dice), dice_(dice), tally_(tally) {
    for (std::size_t index = 0; index < node_count; ++index)
      hardware.emplace_back(index, timeline, dice).pooling = pooling;
    for (std::size_t file = 0; file <= shared_file; ++file) {
      hardware[device].files.push_back(std::make_shared<VolatileFile>(
          std::to_string(file), file == shared_file ? first_content : ""));
    }
    for (std::size_t index = 0; index < node_count; ++index) start(index);
    nodes[device]->around.ballast = dice.percent(5) ? limits::least_layered_bytes : 0;
    for (std::size_t task = 0; task < task_count; ++task) {
      nodes[device]->spawn(task, dice.percent(20) ? 0s : dice.up_to(10s));
    }
  }

  void set_calm(bool calm) {
    is_calm_ = calm;
    for (const auto& node : nodes) {
      if (node) node->around.is_calm = calm;
    }
  }

  [[nodiscard]] bool is_calm() const { return is_calm_; }
  [[nodiscard]] bool is_pool() const { return hardware[device].pooling != Pooling::none; }

  /// One fault, which heals by itself.
  void strike() {
    const auto node = dice_.below(node_count);
    const auto kind = dice_.below(10);
    if (kind < 5) {
      // Some end before the timeout, and some cut only one way.
      const auto until =
          timeline.now() + dice_.up_to(dice_.percent(50) ? peer_timeout : 3 * peer_timeout);
      const auto server = 1 + dice_.below(node_count - 1);
      if (kind != 0) cut_until_[{device, server}] = until;
      if (kind != 1) cut_until_[{server, device}] = until;
      if (!is_pool() || dice_.percent(30)) return;
      // The device is offline, or the members are apart.
      const auto other = node_count - server;
      const auto from = dice_.percent(80) ? device : server;
      cut_until_[{from, other}] = cut_until_[{other, from}] = until;
      return;
    }
    if (!nodes[node]) return;
    nodes[node].reset();
    const bool cuts_power = kind >= 7;
    if (cuts_power) {
      // The apps' file stands for one that is opened with O_SYNC.
      if (node == device) value_or_throw(hardware[device].files[shared_file]->flush());
      hardware[node].cut_power();
    }
    on_crash(node, cuts_power);
    timeline.at(timeline.now() + dice_.up_to(dice_.percent(70) ? 2s : 2 * peer_timeout),
                [this, node] { start(node); });
  }

  [[nodiscard]] bool is_whole() const {
    if (!std::ranges::all_of(nodes,
                             [](const auto& node) { return node && node->links.are_all_up(); }))
      return false;
    return std::ranges::all_of(
        cut_until_, [&](const auto& cut) { return cut.second + peer_timeout < timeline.now(); });
  }

  Timeline timeline;
  std::deque<Hardware> hardware;
  std::array<std::unique_ptr<SimulatedNode>, node_count> nodes;
  std::function<void(std::size_t node, bool cuts_power)> on_crash;
  std::function<void(std::size_t member, const Address& task)> on_keep;

 private:
  void start(std::size_t index) {
    const auto carrier = [this, index](std::size_t to, const Segment& segment) {
      carry(index, to, segment);
    };
    nodes[index] = std::make_unique<SimulatedNode>(hardware[index], scheme_, carrier, tally_);
    nodes[index]->around.is_calm = is_calm_;
    nodes[index]->on_keep = [this, index](const Address& task) { on_keep(index, task); };
  }

  void carry(std::size_t from, std::size_t to, const Segment& segment) {
    if (timeline.now() < cut_until_[{from, to}] || (!is_calm_ && dice_.percent(loss_percent_)))
      return;
    do {
      const Duration jitter = !is_calm_ && dice_.percent(1) ? 20s : jitter_;
      timeline.at(timeline.now() + 5ms + dice_.up_to(jitter), [this, from, to, segment] {
        if (nodes[to]) nodes[to]->links.receive(from, segment);
      });
    } while (dice_.percent(repeat_percent_));
  }

  Dice& dice_;
  SimulatedNode::Tally& tally_;
  RangePolicy scheme_ = static_cast<RangePolicy>(dice_.below(4));
  std::size_t loss_percent_ = dice_.percent(50) ? 0 : dice_.below(8);
  std::size_t repeat_percent_ = dice_.below(10);
  Duration jitter_ = dice_.percent(50) ? 0ms : 30ms;
  std::map<std::pair<std::size_t, std::size_t>, Time> cut_until_;
  bool is_calm_ = true;
};

}  // namespace ferry::test
