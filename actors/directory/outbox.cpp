#include "actors/directory/outbox.hpp"

#include "actors/limits.hpp"

namespace ferry::detail {

bool Outbox::has_room(const Address& to, std::size_t bytes) const {
  const auto found = loads_.find(to);
  return found == loads_.end() || (found->second.letters < limits::unanswered_letters &&
                                   found->second.bytes + bytes <= limits::unanswered_bytes);
}

bool Outbox::add(const Letter& letter, const NodeId& reply_to, const NodeId& next_hop,
                 bool is_journalled) {
  const auto bytes = letter.arguments.bytes.size();
  if (!entries_.emplace(letter.id, Entry{letter.to, reply_to, next_hop, bytes, is_journalled})
           .second)
    return false;
  auto& load = loads_[letter.to];
  ++load.letters;
  load.bytes += bytes;
  return true;
}

bool Outbox::went_directly(const LetterId& id) const {
  const auto found = entries_.find(id);
  return found != entries_.end() && !found->second.is_journalled;
}

std::optional<Outbox::Entry> Outbox::settle(const Reply& reply) {
  const auto found = entries_.find(reply.id);
  // Only a node that the letter reached knows the actor's address, so no other can answer it.
  if (found == entries_.end() || found->second.to != reply.actor) return std::nullopt;
  const auto entry = found->second;
  entries_.erase(found);
  auto& load = loads_.at(entry.to);
  load.bytes -= entry.bytes;
  if (--load.letters == 0) loads_.erase(entry.to);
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
