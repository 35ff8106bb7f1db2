#pragma once

#include <atomic>
#include <nlohmann/json.hpp>
#include <thread>

#include "ferry/node.hpp"
#include "offload/control/client.hpp"
#include "tests/simulation/dice.hpp"

namespace ferry::test {

/// Keeps moving a file's authority and its caches, by the requests that `ferry move` makes.
class SystemMoves {
 public:
  SystemMoves(std::vector<const Node*> nodes, std::uint64_t seed)
      : nodes_(std::move(nodes)), dice_(seed), thread_([this](const std::stop_token& stop) {
          while (!stop.stop_requested()) move_one();
        }) {}

  [[nodiscard]] bool has_moved_both_kinds() const { return moved_file_ && moved_blocks_; }

 private:
  /// Returns {"result"} or {"error"}.
  static nlohmann::json ask(const Node& node, const nlohmann::json& request) {
    const auto client = detail::ControlClient::connect(node.data_directory());
    if (!client) throw std::runtime_error("the node takes no commands");
    try {
      return {{"result", nlohmann::json::parse(client->run_command(request.dump()))}};
    } catch (const std::exception& error) {
      return {{"error", error.what()}};
    }
  }

  void move_one() {
    const auto& node = *dice_.one_of(nodes_);
    auto listing = ask(node, {{"command", "ps"}});
    std::vector<nlohmann::json> movable;
    for (const auto& actor : listing["result"]["actors"]) {
      const bool moves = actor["type"] == "ferry.file" || actor["type"] == "ferry.blocks";
      if (moves && actor["home"] == "local") movable.push_back(actor);
    }
    if (movable.empty()) return;
    const auto& actor = dice_.one_of(movable);
    const auto peers = node.peers();
    const auto destination = actor["node"] != actor["home"] ? "home" : dice_.one_of(peers).name;
    // It may be refused, as when a session is waiting for the cache.
    if (ask(node, {{"command", "move"}, {"actor", actor["id"]}, {"node", destination}})
            .contains("result")) {
      (actor["type"] == "ferry.file" ? moved_file_ : moved_blocks_) = true;
    }
  }

  std::vector<const Node*> nodes_;
  Dice dice_;
  std::atomic<bool> moved_file_ = false;
  std::atomic<bool> moved_blocks_ = false;
  std::jthread thread_;
};

}  // namespace ferry::test
