#include "actors/protocol/pool/proxied_task.hpp"

#include <algorithm>
#include <set>

#include "actors/protocol/ordering.hpp"

namespace ferry::detail {

void ProxiedTask::keep(const MessagePtr& message) {
  messages.try_emplace(message->id, Arrival{++arrivals, message});
  record.lineage.has_exchanged_messages |= Sequencer::is_of_recorded_task(message->id);
}

ImagePtr ProxiedTask::completed(const Image& image) const {
  auto whole = std::make_shared<Image>(image);
  auto& snapshot = whole->snapshot;
  if (std::exchange(snapshot.adds_layers, false))
    snapshot.layers.insert(snapshot.layers.begin(), root.begin(), root.end());
  for (auto& message : whole->mailbox) {
    if (const auto kept = messages.find(message->id); kept != messages.end())
      message = kept->second.message;
  }
  return whole;
}

ImagePtr ProxiedTask::image_with(const std::function<void(SavedBlocks&)>& edit) const {
  if (!record.is_detached) return record.image;
  auto image = std::make_shared<Image>(*record.image);
  auto& blocks = image->snapshot.blocks;
  edit(blocks ? *blocks : blocks.emplace());
  return image;
}

void ProxiedTask::advance() {
  record.image = std::exchange(handed_over, nullptr);
  record.is_ahead = true;
  record.script.clear();
  record.move_request = std::exchange(handover, {})->move_request.value_or("");
  std::ranges::move(std::exchange(answers, {}), std::back_inserter(record.answers));
  bytes = 0;

  const Inbox inbox(*record.image);
  std::set<MessageId> queued;
  for (const auto& message : record.image->mailbox) queued.insert(message->id);
  std::erase_if(messages, [&](const auto& entry) {
    return inbox.has_passed(entry.first) && !queued.contains(entry.first);
  });
}

std::vector<MessagePtr> ProxiedTask::messages_to_come() const {
  const Inbox inbox(*record.image);
  std::map<std::uint64_t, MessagePtr> by_arrival;
  for (const auto& [id, arrival] : messages) {
    if (!inbox.has_passed(id)) by_arrival[arrival.number] = arrival.message;
  }
  std::vector<MessagePtr> in_order;
  in_order.reserve(by_arrival.size());
  for (auto& [number, message] : by_arrival) in_order.push_back(std::move(message));
  return in_order;
}

}  // namespace ferry::detail
