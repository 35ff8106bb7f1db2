#pragma once

#include <algorithm>
#include <map>
#include <set>

#include "actors/protocol/effects.hpp"
#include "tests/simulation/seeds.hpp"

namespace ferry::test {

using namespace detail;

/// The state of a simulated actor: the tags of the messages that it has handled.
using Handled = std::vector<std::size_t>;

/// What became of each message of a simulation. A message's tag is its position here.
class Ledger {
 public:
  struct Entry {
    Address from;  ///< Empty for an app.
    std::size_t node = 0;
    Address to;
    bool is_move = false;
    bool is_relayed = false;
    bool is_stop = false;
    bool may_lack_route = false;  ///< The sender's home is not paired with the receiver's.
    std::optional<Error> error;
    bool bypassed_home = false;
  };

  [[nodiscard]] std::size_t next_tag() const { return entries_.size(); }
  [[nodiscard]] const std::vector<Entry>& entries() const { return entries_; }

  /// From now on an actor may go back to an earlier state, and messages may be lost.
  void allow_losses() { lossless_ = false; }

  void posted(const MessageId& id, Entry entry) {
    require(unanswered_.emplace(std::pair(entry.node, id), next_tag()).second,
            "two messages have one id");
    entries_.push_back(std::move(entry));
  }

  void stopped(const Address& actor) { stopped_.insert(actor); }

  void handle(std::size_t node, const Address& actor, std::size_t tag, Handled& state) {
    auto& message = entries_.at(tag);
    require(message.to == actor, "a message reached another actor");
    message.bypassed_home |= message.node == node || message.is_relayed;
    for (const auto earlier_tag : state) {
      require(earlier_tag != tag, "an actor handled a message twice");
      const auto& earlier = entries_[earlier_tag];
      // After a loss, an instance that does not yet know of it may send beside the real one.
      const bool ordered = message.from ? lossless_ && earlier.from == message.from
                                        : !earlier.from && earlier.node == message.node;
      require(earlier_tag < tag || !ordered, "a sender's messages were handled out of order");
    }
    require(!lossless_ || state == latest_[actor], "an actor ran from a state that is out of date");
    state.push_back(tag);
    latest_[actor] = state;
  }

  void complete(std::size_t node, const Reply& reply) {
    const auto found = unanswered_.extract({node, reply.id});
    require(!found.empty(), "a message got a second reply");
    auto& message = entries_[found.mapped()];
    message.error = reply.error;
    // A sender that has moved or stopped does not hear what became of its message.
    if (message.is_move || (message.from && reply.error && reply.error->code() == Errc::shut_down))
      return;
    require(reply.error || message.is_stop || reply.result.bytes == std::to_string(found.mapped()),
            "a message got the reply to another");
    require(!message.is_stop || reply.error || has_stopped(message.to),
            "a stop did not stop its actor");
    if (!lossless_ || message.is_stop) return;
    require(contains(latest_[message.to], found.mapped()) != reply.error.has_value(),
            "a reply does not tell whether its message was handled");
    require(!reply.error || (reply.error->code() == Errc::actor_gone && has_stopped(message.to)) ||
                (reply.error->code() == Errc::unreachable && message.may_lack_route),
            "a message to a living actor failed");
  }

  void check_all_replied() const { require(unanswered_.empty(), "a message never got a reply"); }

  /// A host that is lost takes along what it answered without the home, and nothing else.
  void check_survivor(const Address& actor, const Handled& state) const {
    for (std::size_t tag = 0; tag < entries_.size(); ++tag) {
      const auto& message = entries_[tag];
      if (message.to != actor || message.is_move || message.error) continue;
      require(contains(state, tag) || (!lossless_ && message.bypassed_home),
              "an actor has forgotten a message that it answered");
    }
  }

  [[nodiscard]] bool has_stopped(const Address& actor) const { return stopped_.contains(actor); }
  [[nodiscard]] bool is_lossless() const { return lossless_; }

 private:
  static bool contains(const Handled& state, std::size_t tag) {
    return std::ranges::find(state, tag) != state.end();
  }

  std::vector<Entry> entries_;
  std::map<std::pair<std::size_t, MessageId>, std::size_t> unanswered_;
  std::map<Address, Handled> latest_;
  std::set<Address> stopped_;
  bool lossless_ = true;
};

}  // namespace ferry::test
