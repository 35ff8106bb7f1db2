#include "actors/recovery/journal_queue.hpp"

namespace ferry::detail {
namespace {

constexpr std::size_t remembered_refusals = 256;

/// The message that fails if `entry` cannot be written, or null.
const Message* message_at_stake(const JournalEntry& entry) {
  if (const auto* received = std::get_if<Received>(&entry))
    return received->may_be_refused() ? received->message.get() : nullptr;
  const auto* sent = std::get_if<Sent>(&entry);
  return sent != nullptr && sent->may_be_refused() ? sent->message.get() : nullptr;
}

}  // namespace

bool JournalQueue::wait_to_write(MutexLock& lock, std::uint64_t count) {
  write_ended_.wait(lock, [&] { return answered_ >= count || !is_writing_; });
  return answered_ < count;
}

void JournalQueue::wait_for(MutexLock& lock, std::uint64_t count, Time deadline) {
  write_ended_.wait_for(lock, deadline - Clock::now(), [&] { return answered_ >= count; });
}

JournalQueue::Outcome JournalQueue::write(MutexLock& lock, Archive& archive) {
  auto entries = std::exchange(queued_, {});
  const auto count = added_;
  is_writing_ = true;

  Outcome outcome;
  std::vector<MessageId> refused;
  {
    const Unlocked unlocked(lock);
    if (const auto written = archive.append(entries); !written) outcome.failure = written.error();
    archive.unstage(count);
    auto& ends = outcome.ends;
    for (const auto& entry : entries) {
      if (ends.empty() || ends.back().first != entry.actor) ends.emplace_back(entry.actor, 0);
      ends.back().second = entry.position + 1;
    }
    for (const auto& each : entries) {
      const auto* message = outcome.failure ? message_at_stake(each.entry) : nullptr;
      if (message != nullptr) refused.push_back(message->id);
    }
    entries.clear();
  }
  for (const auto& id : refused) {
    if (refusals_.size() == remembered_refusals) refusals_.pop_front();
    refusals_.emplace_back(id, *outcome.failure);
  }
  is_writing_ = false;
  answered_ = count;
  write_ended_.notify_all();
  return outcome;
}

std::optional<Error> JournalQueue::refusal_of(const MessageId& message) const {
  const auto found = std::ranges::find(refusals_, message, &std::pair<MessageId, Error>::first);
  return found != refusals_.end() ? std::optional(found->second) : std::nullopt;
}

}  // namespace ferry::detail
