#pragma once

#include <array>
#include <deque>
#include <map>

#include "actors/identity/names.hpp"
#include "actors/wire/frames.hpp"
#include "tests/simulation/seeds.hpp"

namespace ferry::test {

using namespace detail;

inline constexpr std::size_t node_count = 3;

inline NodeId id_of(std::size_t node) { return {node + 1, 0}; }
inline std::size_t index_of(const NodeId& node) { return node.high - 1; }
inline std::string name_of(std::size_t node) { return "node" + std::to_string(node); }

inline const std::string simulated_pool = "pool";

/// Whether nodes 1 and 2 are a pool, which node 0 has joined.
enum class Pooling : std::uint8_t { none, plain, keeping };

/// In a star, node 0 is the only peer of the others.
class SimulatedNames final : public Names {
 public:
  SimulatedNames(std::size_t self, bool star, Pooling pooling = Pooling::none)
      : self_(self), star_(star), pooling_(pooling) {}

  [[nodiscard]] Result<NodeId> resolve(std::string_view name) const override {
    if (is_pool(name)) return id_of(1);
    for (std::size_t node = 0; node < node_count; ++node) {
      if (name == test::name_of(node) && (node == self_ || is_peer(id_of(node)))) {
        return id_of(node);
      }
    }
    return fail(Errc::not_found, "no such peer");
  }
  [[nodiscard]] std::string name_of(const NodeId& node) const override {
    return test::name_of(index_of(node));
  }
  [[nodiscard]] bool is_peer(const NodeId& node) const override {
    return index_of(node) != self_ && (!star_ || self_ == 0 || index_of(node) == 0);
  }

  [[nodiscard]] bool is_pool(std::string_view name) const override {
    return pooling_ != Pooling::none && self_ == 0 && name == simulated_pool;
  }
  [[nodiscard]] std::string pool_of(const NodeId& node) const override {
    return is_pool(simulated_pool) && node && index_of(node) != 0 ? simulated_pool : "";
  }
  [[nodiscard]] bool keeps_tasks(const NodeId& node) const override {
    return pooling_ == Pooling::keeping && !pool_of(node).empty();
  }
  [[nodiscard]] bool is_co_member(const NodeId& node) const override {
    return pooling_ != Pooling::none && self_ != 0 && index_of(node) == node_count - self_;
  }

 private:
  std::size_t self_;
  bool star_;
  Pooling pooling_;
};

/// One end of a link, with no more order than a Link promises: frames keep theirs only within a
/// channel, and the two ends learn of a loss at different times.
struct LinkEnd {
  enum class State : std::uint8_t { down, up, forsaken };
  using Channels = std::map<std::uint64_t, std::deque<std::string>>;

  void send(const Frame& frame) { queued[channel_of(frame)].push_back(encode_frame(frame).bytes); }

  /// The frames of `far` that can arrive here now, or null.
  Channels* arriving(LinkEnd& far) const {
    auto* channels = state == State::forsaken ? &far.left_behind : &far.queued;
    return state == State::down || channels->empty() ? nullptr : channels;
  }

  static Frame pop(Channels& channels, Dice& dice) {
    auto& [channel, frames] = dice.one_of(channels);
    auto frame = value_or_throw(decode_frame(frames.front(), {}));
    frames.pop_front();
    if (frames.empty()) channels.erase(std::uint64_t{channel});
    return frame;
  }

  void give_up(LinkEnd& far) {
    if (state == State::up) {
      far.state = State::forsaken;
      left_behind = std::move(queued);
    }
    queued.clear();
    state = State::down;
  }

  State state = State::down;
  Channels queued;
  Channels left_behind;  ///< Was under way when this end gave up.
};

}  // namespace ferry::test
