#include "actors/directory/home/journal.hpp"

#include <algorithm>

namespace ferry::detail {
namespace {

constexpr std::size_t bytes_per_entry = 256;

/// A pin may keep a file open, so that 512 of them fill a journal.
constexpr std::size_t bytes_per_pin = std::size_t{64} << 10U;

std::size_t cost_of(const Payload& payload) {
  return bytes_per_entry + payload.bytes.size() + bytes_per_pin * payload.pins.size();
}

}  // namespace

Journal::Journal(const Checkpoint& checkpoint, const std::vector<JournalEntry>& entries)
    : position_(checkpoint.journal_from) {
  for (const auto& received : checkpoint.received) keep(received);
  for (const auto& letter : checkpoint.sent) keep(Sent{letter});
  for (const auto& entry : entries) add(entry);
}

std::uint64_t Journal::add(const JournalEntry& entry) {
  apply(entry, true);
  return position_++;
}

void Journal::apply(const JournalEntry& entry, bool may_repeat) {
  const auto cases = Overloaded{
      [&](const Received& received) {
        if (incoming_.try_emplace(received.letter->id, Incoming{received, ++arrivals_}).second) {
          ++unanswered_;
        }
      },
      [&](const Turns& turns) { apply(turns); },
      [&](const Sent& sent) {
        outgoing_.try_emplace(sent.letter->id, Outgoing{sent.letter, {}, may_repeat});
        if (may_repeat) bytes_ += bytes_per_entry + sent.letter->arguments.bytes.size();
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
    to_repeat_.clear();
    script_.push_back(turn);
    auto* letter = turn.kind == Turn::Kind::letter ? incoming(turn.id) : nullptr;
    if (letter != nullptr) letter->begun = true;
    bytes_ += letter != nullptr ? cost_of(letter->letter->arguments) : sizeof turn;
  }
}

Journal::Incoming* Journal::incoming(const LetterId& id) {
  const auto found = incoming_.find(id);
  return found != incoming_.end() ? &found->second : nullptr;
}

Journal::Outgoing* Journal::outgoing(const LetterId& id) {
  const auto found = outgoing_.find(id);
  return found != outgoing_.end() ? &found->second : nullptr;
}

void Journal::answered(Incoming& letter) {
  --unanswered_;
  letter.answered = true;
  if (!letter.begun) incoming_.erase(LetterId(letter.letter->id));
}

void Journal::retain(Incoming& letter) {
  if (!std::exchange(letter.begun, true)) bytes_ += bytes_per_entry;
}

std::vector<const Journal::Incoming*> Journal::incoming() const {
  std::vector<const Incoming*> letters;
  letters.reserve(incoming_.size());
  for (const auto& [id, letter] : incoming_) letters.push_back(&letter);
  std::ranges::sort(letters, {}, &Incoming::arrival);
  return letters;
}

std::vector<LetterPtr> Journal::unanswered_outgoing() const {
  std::vector<LetterPtr> letters;
  for (const auto& [id, sent] : outgoing_) {
    if (!sent.reply) letters.push_back(sent.letter);
  }
  return letters;
}

Checkpoint Journal::checkpoint_with(ImagePtr image) const {
  Checkpoint checkpoint{std::move(image), {}, unanswered_outgoing(), position_};
  for (const auto* letter : incoming()) {
    if (!letter->answered) checkpoint.received.push_back({letter->letter, letter->reply_to});
  }
  return checkpoint;
}

void Journal::committed() {
  std::erase_if(incoming_, [](const auto& entry) { return entry.second.answered; });
  std::erase_if(outgoing_, [](const auto& entry) { return entry.second.reply.has_value(); });
  for (auto& [id, sent] : outgoing_) sent.may_repeat = false;
  script_ = {};
  to_repeat_.clear();
  running_ = false;
  bytes_ = 0;
}

// A letter to an app's actor counts as the same even if it holds a time or a random number. Those
// to system actors have no handler's name to tell them apart.
Journal::Likeness Journal::likeness_of(const Letter& letter) {
  return {letter.to, letter.handler, letter.handler.empty() ? letter.arguments.bytes : ""};
}

std::vector<Turn> Journal::rewind() {
  to_repeat_.clear();
  for (auto& [id, sent] : outgoing_) {
    if (!sent.may_repeat) continue;
    sent.waiter = {};
    to_repeat_[likeness_of(*sent.letter)].push_back(id);
  }
  return script_;
}

Journal::Outgoing* Journal::repeated(const Letter& letter) {
  if (to_repeat_.empty()) return nullptr;
  const auto found = to_repeat_.find(likeness_of(letter));
  if (found == to_repeat_.end()) return nullptr;
  auto* earlier = outgoing(found->second.front());
  found->second.pop_front();
  if (found->second.empty()) to_repeat_.erase(found);
  return earlier;
}

void Journal::skip_running_turn() {
  if (running_ && !script_.empty()) script_.back().skip = Skip::crashed;
}

}  // namespace ferry::detail
