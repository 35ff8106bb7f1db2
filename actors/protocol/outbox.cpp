#include "actors/protocol/outbox.hpp"

#include "actors/base/limits.hpp"

namespace ferry::detail {

bool Outbox::has_room(const Address& to, std::size_t bytes) const {
  const auto found = loads_.find(to);
  return found == loads_.end() || (found->second.messages < limits::unanswered_messages &&
                                   found->second.bytes + bytes <= limits::unanswered_bytes);
}

bool Outbox::add(const Message& message, const NodeId& reply_to, const NodeId& next_hop,
                 bool is_journalled) {
  const auto bytes = message.arguments.bytes.size();
  if (!entries_.emplace(message.id, Entry{message.to, reply_to, next_hop, bytes, is_journalled})
           .second)
    return false;
  auto& load = loads_[message.to];
  ++load.messages;
  load.bytes += bytes;
  return true;
}

bool Outbox::went_directly(const MessageId& id) const {
  const auto found = entries_.find(id);
  return found != entries_.end() && !found->second.is_journalled;
}

bool Outbox::awaits(const Reply& reply) const {
  const auto found = entries_.find(reply.id);
  return found != entries_.end() && found->second.to == reply.actor;
}

std::optional<Outbox::Entry> Outbox::settle(const Reply& reply) {
  const auto found = entries_.find(reply.id);
  // Only a node that the message reached knows the actor's address, so no other can answer it.
  if (found == entries_.end() || found->second.to != reply.actor) return std::nullopt;
  const auto entry = found->second;
  entries_.erase(found);
  auto& load = loads_.at(entry.to);
  load.bytes -= entry.bytes;
  if (--load.messages == 0) loads_.erase(entry.to);
  return entry;
}

std::vector<Reply> Outbox::failures(const NodeId& peer, const Error& error) const {
  std::vector<Reply> replies;
  for (const auto& [id, entry] : entries_) {
    if (!peer || entry.next_hop == peer || (entry.to.home == peer && !entry.is_journalled)) {
      replies.push_back({entry.to, id, error, {}});
    }
  }
  return replies;
}

}  // namespace ferry::detail
