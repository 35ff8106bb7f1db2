#pragma once

#include <fmt/core.h>

#include "tests/simulation/world/world.hpp"

namespace ferry::test {

/// The apps of all nodes, as they call the tasks. It remembers what each was promised.
class Callers {
 public:
  Callers(World& world, Dice& dice) : world_(world), dice_(dice) {}

  void call(std::size_t node, std::size_t task) {
    if (!world_.nodes[node]) return;
    // Only one of the two waits for the other.
    const std::string_view kinds = fileless_percent_ == 100 ? "wwsaq"
                                   : task == 0              ? "wwwtsacroqy"
                                                            : "wwwtsaroqy";
    const auto index = calls_.size();
    const auto* mark = world_.is_pool() && dice_.percent(fileless_percent_) ? "~" : "";
    calls_.push_back({dice_.one_of(kinds) + std::to_string(index) + mark, task, node,
                      world_.hardware[node].starts});
    world_.nodes[node]->post(nullptr, {address_of_task(task), {}, 0, "add", {calls_.back().word}},
                             [this, index](const Reply& reply) {
                               auto& answered = calls_[index];
                               answered.is_open = false;
                               // A server's app can lose the task's home. The home's own cannot.
                               require(!reply.error || answered.node != device,
                                       "a caller got an error for its answer");
                               if (reply.error || answered.met_power_cut) return;
                               answered.position = std::stoul(reply.result.bytes);
                               answered.syncs = world_.hardware[device].store.syncs();
                             });
  }

  /// `outcome` gets whether it worked.
  void order(
      std::size_t node, std::size_t task, std::string_view handler,
      const std::string& argument = {}, const std::function<void(bool)>& outcome = [](bool) {}) {
    if (!world_.nodes[node]) return;
    world_.nodes[node]->post(nullptr,
                             {address_of_task(task), {}, 0, std::string(handler), {argument}},
                             [outcome](const Reply& reply) { outcome(!reply.error); });
  }

  void crashed(std::size_t node, bool cuts_power) {
    for (auto& each : calls_) {
      if (each.node == node) each.is_open = false;
      each.met_power_cut |= node == device && cuts_power;
      const bool is_forgotten =
          node == device && cuts_power && each.syncs == world_.hardware[device].store.syncs();
      if (is_forgotten) each.position.reset();
    }
  }

  [[nodiscard]] bool all_are_answered() const {
    return std::ranges::none_of(calls_, &Call::is_open);
  }

  using Words = std::vector<std::string>;

  void check(const std::array<Words, task_count>& states) const {
    std::map<std::string, std::size_t> positions;
    for (const auto& words : states) {
      for (std::size_t at = 0; at < words.size(); ++at) {
        require(words[at][0] == '=' || positions.emplace(words[at], at).second,
                "a message was handled twice");
      }
    }
    std::map<std::tuple<std::size_t, std::size_t, std::uint64_t>, std::size_t> latest;
    for (const auto& each : calls_) {
      const auto found = positions.find(each.word);
      const auto effect = positions.find("." + each.word);
      require(!each.position || found != positions.end(), "an answered message was lost");
      const bool has_effect =
          found != positions.end() &&
          std::string_view("tsacr").find(each.word[0]) != std::string_view::npos;
      require(has_effect == (effect != positions.end()),
              "a task's own message or timer was lost, or has no cause");
      if (found == positions.end()) continue;
      require(each.position.value_or(found->second) == found->second,
              "an answer is not what the task did in the end");
      require(each.word[0] != 'c' ||
                  states[each.task].at(found->second + 1) == fmt::format("={}", effect->second),
              "a task's call got another answer than was given");
      check_later_turns(each.word, states[each.task], positions);
      require(
          std::exchange(latest[{each.task, each.node, each.life}], found->second) <= found->second,
          "a sender's messages were handled out of order");
    }
  }

 private:
  struct Call {
    std::string word;
    std::size_t task = 0;
    std::size_t node = 0;
    std::uint64_t life = 0;
    bool is_open = true;
    std::optional<std::size_t> position;
    std::size_t syncs = 0;       ///< Of the device's store, when it was answered.
    bool met_power_cut = false;  ///< An answer that comes afterwards may be from before.
  };

  /// For a word that asks for steps, a stream, a reply handler or a number that is drawn once.
  static void check_later_turns(const std::string& word, const Words& state,
                                const std::map<std::string, std::size_t>& positions) {
    const auto at = positions.at(word);
    if (word[0] == 'r') {
      require(positions.contains(fmt::format("<{}{}", positions.at("." + word), word)),
              "a reply handler got another answer than was given, or none");
    }
    if (word[0] == 'o') {
      require(positions.contains("." + state.at(at + 1) + word),
              "a replay did not reuse what had run once");
    }
    if (word[0] != 'q' && word[0] != 'y') return;
    for (std::size_t step = 1, last_value = 0; step <= Task::steps_per_call; ++step) {
      const auto numbered = std::to_string(step) + word;
      require(at + step < state.size() && state[at + step] == numbered,
              "a step was lost, or another turn came between two steps");
      if (word[0] != 'y') continue;
      const auto value = positions.find("." + numbered);
      require(value != positions.end() && std::exchange(last_value, value->second) <= value->second,
              "a stream's value was lost, or is out of order");
    }
  }

  World& world_;
  Dice& dice_;
  std::vector<Call> calls_;
  std::size_t fileless_percent_ =
      world_.is_pool() ? std::min<std::size_t>(100, 45 * dice_.below(4)) : 0;
};

}  // namespace ferry::test
