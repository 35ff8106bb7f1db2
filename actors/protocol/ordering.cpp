#include "actors/protocol/ordering.hpp"

#include <algorithm>

#include "actors/base/limits.hpp"

namespace ferry::detail {

Sequencer::Sequencer(const Image& image) : sender_(image.sender), sent_(image.messages_sent) {
  for (const auto& [to, number] : image.unanswered) unanswered_[to] = number;
}

void Sequencer::save(Image& image) const {
  image.sender = sender_;
  image.messages_sent = sent_;
  for (const auto& [to, number] : unanswered_) image.unanswered.push_back({to, number});
}

void Sequencer::enter(Epoch epoch) { sent_ = std::max(sent_, first_number_in(epoch)); }

void Sequencer::stamp(Message& message) {
  message.id = {sender_, ++sent_};
  if (!is_served_by_home(message.handler))
    message.after = std::exchange(unanswered_[message.to], sent_);
}

void Sequencer::answered(const Address& to, std::uint64_t number) {
  const auto found = unanswered_.find(to);
  if (found != unanswered_.end() && found->second == number) unanswered_.erase(found);
}

Inbox::Inbox(const Image& image) {
  for (const auto& [sender, number] : image.taken) taken_[sender] = {number, ++uses_};
}

void Inbox::save(Image& image) const {
  for (const auto& [sender, position] : taken_) image.taken.push_back({sender, position.number});
  std::ranges::sort(image.taken, {},
                    [&](const MessageId& id) { return taken_.at(id.sender).used; });
}

bool Inbox::has_passed(const MessageId& id) const {
  const auto found = taken_.find(id.sender);
  return found != taken_.end() && id.number <= found->second.number;
}

std::vector<Delivery> Inbox::offer(Delivery delivery, Time now) {
  if (taken_.size() >= limits::remembered_senders) forget_quiet_senders();
  const auto id = delivery.message->id;
  auto& position = taken_[id.sender];
  position.used = ++uses_;
  if (id.number <= position.number) return {};
  if (delivery.message->after > position.number) {
    early_.try_emplace(id, Early{std::move(delivery), now});
    return {};
  }

  std::vector<Delivery> ready;
  ready.push_back(std::move(delivery));
  position.number = id.number;
  auto next = early_.upper_bound(id);
  while (next != early_.end() && next->first.sender == id.sender &&
         next->second.delivery.message->after <= position.number) {
    position.number = next->first.number;
    ready.push_back(std::move(next->second.delivery));
    next = early_.erase(next);
  }
  return ready;
}

std::vector<Delivery> Inbox::drop_early(Time cutoff) {
  std::vector<Delivery> dropped;
  std::erase_if(early_, [&](const auto& entry) {
    if (entry.second.since <= cutoff) dropped.push_back(entry.second.delivery);
    return entry.second.since <= cutoff;
  });
  return dropped;
}

void Inbox::forget_quiet_senders() {
  std::erase_if(taken_, [&](const auto& entry) {
    return entry.second.used + limits::remembered_senders / 2 < uses_;
  });
}

}  // namespace ferry::detail
