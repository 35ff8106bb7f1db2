#pragma once

#include <map>
#include <unordered_map>

#include "actors/wire/frames.hpp"

namespace ferry::detail {

/// The messages that this node sent or relayed and that have no reply yet. It is what bounds a
/// mailbox, and what makes sure that every message ends in a reply.
class Outbox {
 public:
  struct Entry {
    Address to;
    NodeId reply_to;
    NodeId next_hop;
    std::size_t bytes = 0;
    bool is_journalled = false;  ///< The sender's home answers for it, whatever else is lost.
  };

  [[nodiscard]] bool has_room(const Address& to, std::size_t bytes) const;
  [[nodiscard]] std::size_t count(const Address& to) const {
    const auto found = loads_.find(to);
    return found != loads_.end() ? found->second.messages : 0;
  }

  /// Returns false if the message is already there.
  bool add(const Message& message, const NodeId& reply_to, const NodeId& next_hop,
           bool is_journalled = false);

  /// Whether the message is there, and went to its actor's home or host by itself.
  [[nodiscard]] bool went_directly(const MessageId& id) const;

  [[nodiscard]] bool awaits(const Reply& reply) const;
  /// Removes and returns the entry that `reply` answers.
  std::optional<Entry> settle(const Reply& reply);

  /// A failure for each message whose fate depends on `peer`, or for all if `peer` is empty.
  [[nodiscard]] std::vector<Reply> failures(const NodeId& peer, const Error& error) const;

  [[nodiscard]] std::size_t size() const { return entries_.size(); }

 private:
  struct Load {
    std::size_t messages = 0;
    std::size_t bytes = 0;
  };

  std::map<MessageId, Entry> entries_;
  std::unordered_map<Address, Load> loads_;
};

}  // namespace ferry::detail
