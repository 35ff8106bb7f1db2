#include "actors/protocol/home/journal.hpp"

#include <algorithm>

namespace ferry::detail {
namespace {

constexpr std::size_t bytes_per_entry = 256;

/// A remote reference may keep a file open, so that 512 of them fill a journal.
constexpr std::size_t bytes_per_remote_ref = std::size_t{64} << 10U;

std::size_t cost_of(const Payload& payload) {
  return bytes_per_entry + payload.bytes.size() + bytes_per_remote_ref * payload.remote_refs.size();
}

}  // namespace

Journal::Journal(const Checkpoint& checkpoint, const std::vector<JournalEntry>& entries)
    : position_(checkpoint.journal_from) {
  for (const auto& received : checkpoint.received) keep(received);
  for (const auto& message : checkpoint.sent) keep(Sent{message});
  for (const auto& entry : entries) add(entry);
}

std::uint64_t Journal::add(const JournalEntry& entry) {
  apply(entry, true);
  return position_++;
}

void Journal::apply(const JournalEntry& entry, bool may_repeat) {
  const auto cases = Overloaded{
      [&](const Received& received) {
        const auto before = incoming_.size();
        incoming_.try_emplace(incoming_.end(), received.message->id,
                              Incoming{received, ++arrivals_});
        unanswered_ += incoming_.size() - before;
      },
      [&](const Turns& turns) { apply(turns); },
      [&](const Sent& sent) {
        outgoing_.try_emplace(sent.message->id, Outgoing{sent.message, {}, may_repeat});
        if (may_repeat) bytes_ += bytes_per_entry + sent.message->arguments.bytes.size();
      },
      [&](const Reply& reply) {
        auto* sent = outgoing(reply.id);
        if (sent == nullptr || !sent->may_repeat) return void(outgoing_.erase(reply.id));
        sent->reply = reply;
        bytes_ += cost_of(reply.result);
      },
  };
  std::visit(cases, entry);
}

void Journal::apply(const Turns& turns) {
  running_ = turns.running;
  for (const auto& turn : turns.turns) {
    to_repeat_.reset();
    script_.push_back(turn);
    auto* message = turn.kind == Turn::Kind::message ? incoming(turn.id) : nullptr;
    if (message != nullptr) message->begun = true;
    bytes_ += message != nullptr ? cost_of(message->message->arguments) : sizeof turn;
  }
}

Journal::Incoming* Journal::incoming(const MessageId& id) {
  const auto found = incoming_.find(id);
  return found != incoming_.end() ? &found->second : nullptr;
}

Journal::Outgoing* Journal::outgoing(const MessageId& id) {
  const auto found = outgoing_.find(id);
  return found != outgoing_.end() ? &found->second : nullptr;
}

void Journal::answered(Incoming& message) {
  --unanswered_;
  message.answered = true;
  if (!message.begun) incoming_.erase(MessageId(message.message->id));
}

void Journal::retain(Incoming& message) {
  if (!std::exchange(message.begun, true)) bytes_ += bytes_per_entry;
}

std::vector<const Journal::Incoming*> Journal::incoming() const {
  std::vector<const Incoming*> messages;
  messages.reserve(incoming_.size());
  for (const auto& [id, message] : incoming_) messages.push_back(&message);
  std::ranges::sort(messages, {}, &Incoming::arrival);
  return messages;
}

std::vector<MessagePtr> Journal::unanswered_outgoing() const {
  std::vector<MessagePtr> messages;
  for (const auto& [id, sent] : outgoing_) {
    if (!sent.reply) messages.push_back(sent.message);
  }
  return messages;
}

Checkpoint Journal::checkpoint_with(ImagePtr image) const {
  Checkpoint checkpoint{std::move(image), {}, unanswered_outgoing(), position_};
  for (const auto* message : incoming()) {
    if (!message->answered) checkpoint.received.push_back({message->message, message->reply_to});
  }
  return checkpoint;
}

void Journal::committed() {
  std::erase_if(incoming_, [](const auto& entry) { return entry.second.answered; });
  std::erase_if(outgoing_, [](const auto& entry) { return entry.second.reply.has_value(); });
  for (auto& [id, sent] : outgoing_) sent.may_repeat = false;
  script_ = {};
  to_repeat_.reset();
  running_ = false;
  bytes_ = 0;
}

// A message to an app's actor counts as the same even if it holds a time or a random number. Those
// to system actors have no handler's name to tell them apart.
Journal::Likeness Journal::likeness_of(const Message& message) {
  if (message.reply_handler) return {message.to, message.handler, (*message.reply_handler)->name};
  return {message.to, message.handler, message.handler.empty() ? message.arguments.bytes : ""};
}

std::vector<Turn> Journal::rewind() {
  to_repeat_.reset();
  for (auto& [id, sent] : outgoing_) {
    if (!sent.may_repeat) continue;
    sent.waiter = {};
    sent.is_reply_taken = false;
    to_repeat_.or_default()[likeness_of(*sent.message)].push_back(id);
  }
  return script_;
}

Journal::Outgoing* Journal::repeated(const Message& message) {
  if (!to_repeat_) return nullptr;
  const auto found = to_repeat_->find(likeness_of(message));
  if (found == to_repeat_->end()) return nullptr;
  auto* earlier = outgoing(found->second.front());
  found->second.pop_front();
  if (found->second.empty()) to_repeat_->erase(found);
  if (to_repeat_->empty()) to_repeat_.reset();
  return earlier;
}

bool Journal::has_ended(const Turn& turn) const {
  const auto found = std::ranges::find_if(script_, [&](const Turn& each) { return each.is(turn); });
  return found != script_.end() && (!running_ || found + 1 != script_.end());
}

std::uint64_t Journal::last_number_of(const Secret& sender) const {
  const auto after = incoming_.upper_bound({sender, UINT64_MAX});
  if (after == incoming_.begin()) return 0;
  const auto& last = std::prev(after)->first;
  return last.sender == sender ? last.number : 0;
}

void Journal::skip_running_turn() {
  if (running_ && !script_.empty()) script_.back().skip = Skip::crashed;
}

}  // namespace ferry::detail
