#include "actors/directory/home.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "actors/limits.hpp"

namespace ferry::detail {
namespace {

constexpr std::size_t remembered_losses = 256;

}  // namespace

void Home::adopt(const Address& actor, const std::string& type) {
  records_.emplace(actor, Record{.actor = actor, .type = type, .host = self_});
}

void Home::on(const NodeId& peer, const Post& post) {
  const auto& letter = *post.letter;
  const auto found = records_.find(letter.to);
  if (found == records_.end()) {
    const auto lost = std::ranges::find(lost_, letter.to, &std::pair<Address, Error>::first);
    return send(peer, failure_of(letter, lost != lost_.end() ? lost->second : gone(letter.to)));
  }
  auto& record = found->second;
  if (record.log.size() >= limits::mailbox_letters || record.moves.size() >= limits::queued_moves) {
    const auto message = fmt::format("the mailbox of actor {} is full", short_name(letter.to));
    return send(peer, failure_of(letter, {Errc::limit, message}));
  }

  if (letter.handler == move_handler) {
    record.moves.push_back({.name = letter.arguments.bytes, .request = Logged{post.letter, peer}});
    return start_next_move(record);
  }
  record.log.try_emplace(letter.id, Logged{post.letter, peer});
  if (record.phase != Phase::saving) send(record.host, Forward{record.epoch, post.letter});
}

void Home::on(const NodeId& peer, Answer answer) {
  auto* record = current(peer, answer.reply.actor, answer.epoch);
  if (record == nullptr) return;
  if (auto logged = record->log.extract(answer.reply.id)) {
    send(logged.mapped().reply_to, std::move(answer.reply));
  }
}

void Home::on(const NodeId& peer, const Handover& handover) {
  auto* record = current(peer, handover.actor, handover.epoch);
  if (record == nullptr || record->phase > Phase::recalling) return;

  // The actor's own wish goes first; a move that it overtook starts again afterwards. The Recall
  // of that move may still freeze the actor when nobody waits for it: then it stays where it is.
  if (handover.wish || record->phase != Phase::recalling) {
    record->moves.push_front({.name = handover.wish.value_or(names_.name_of(peer))});
  }
  if (!handover.image) {
    return settle(*record, handover.failure.value_or(Error(Errc::corrupt, "it sent no state")));
  }
  take_custody(*record, *handover.image);
  auto& move = record->moves.front();
  const auto destination = resolve(*record, move);
  if (!destination) move.failure = destination.error();
  if (!destination || *destination == peer) return resume(*record);
  move.destination = *destination;
  place(*record, *destination);
}

void Home::saved(const Address& actor, Epoch epoch, const std::optional<Error>& failure) {
  const auto found = records_.find(actor);
  if (found == records_.end()) return;
  auto& record = found->second;
  if (record.phase != Phase::saving || record.epoch != epoch) return;

  // An actor on its way back goes on even if the disk is full: no other host has this epoch.
  const bool rolling_back = record.moves.front().failure.has_value();
  if (failure && !rolling_back) return roll_back(record, *failure);
  if (record.host == record.frozen_on) return resume(record);
  record.phase = Phase::offering;
  send(record.host, Offer{actor, epoch, names_.name_of(record.host), record.image});
  forward_log(record);
}

void Home::on(const NodeId& peer, const Verdict& verdict) {
  auto* record = current(peer, verdict.actor, verdict.epoch);
  if (record == nullptr || record->phase != Phase::offering) return;
  const auto earlier_failure = record->moves.front().failure;
  if (verdict.refusal) {
    return earlier_failure ? end(*record, *verdict.refusal) : roll_back(*record, *verdict.refusal);
  }
  if (record->frozen_on) {
    send(record->frozen_on, Dismiss{record->actor, record->frozen_epoch, record->host});
  }
  settle(*record, earlier_failure);
}

void Home::on(const NodeId& peer, const Ended& ended) {
  if (auto* record = current(peer, ended.actor, ended.epoch)) end(*record, gone(ended.actor));
}

// The one check behind "a stale epoch can change nothing".
Home::Record* Home::current(const NodeId& peer, const Address& actor, Epoch epoch) {
  const auto found = records_.find(actor);
  if (found != records_.end() && found->second.host == peer && found->second.epoch == epoch) {
    return &found->second;
  }
  send(peer, Dismiss{actor, epoch});
  return nullptr;
}

void Home::start_next_move(Record& record) {
  while (record.phase == Phase::settled && !record.moves.empty()) {
    auto& move = record.moves.front();
    const auto destination = resolve(record, move);
    move.destination = destination.value_or(NodeId());
    if (!destination || *destination == record.host) {
      report(record, move, destination ? std::nullopt : std::optional(destination.error()));
      record.moves.pop_front();
    } else if (is_up(move.destination)) {
      record.phase = Phase::recalling;
      send(record.host, Recall{record.actor, record.epoch});
    } else {
      // The actor goes on answering while the link comes up.
      record.phase = Phase::knocking;
      send(move.destination, Knock{record.actor});
    }
  }
}

Result<NodeId> Home::resolve(const Record& record, const Move& move) const {
  auto destination = names_.resolve(move.name);
  // Whoever hosts a system actor is trusted with it, and no peer may award itself that.
  const auto& asker = move.request ? move.request->reply_to : record.host;
  if (destination && is_system_type(record.type) && asker != self_ && *destination != self_ &&
      *destination != record.host) {
    return fail(Errc::denied, "only its home may send it elsewhere (run ferry move there)");
  }
  return destination;
}

void Home::take_custody(Record& record, const ImagePtr& image) {
  record.image = image;
  record.frozen_on = record.host;
  record.frozen_epoch = record.epoch;
  // Senders on the old host reached the actor directly. Their replies now pass through here.
  for (const auto& letter : image->mailbox) {
    record.log.try_emplace(letter->id, Logged{letter, record.host});
  }
}

void Home::place(Record& record, const NodeId& host) {
  record.phase = Phase::saving;
  record.epoch = next(record.epoch);
  record.host = host;
  record.on_disk = true;
  effects_.emplace_back(effect::Save{{record.actor, record.epoch, host, record.image}});
}

void Home::roll_back(Record& record, const Error& cause) {
  auto& failure = record.moves.front().failure;
  if (!failure) failure = cause;
  place(record, record.frozen_on ? record.frozen_on : self_);
}

void Home::resume(Record& record) {
  send(record.host, Resume{record.actor, record.epoch});
  forward_log(record);
  settle(record, std::optional(record.moves.front().failure));
}

void Home::settle(Record& record, const std::optional<Error>& failure) {
  report(record, record.moves.front(), failure);
  record.moves.pop_front();
  record.phase = Phase::settled;
  record.image = nullptr;
  record.frozen_on = {};
  start_next_move(record);
}

void Home::report(const Record& record, const Move& move, const std::optional<Error>& failure) {
  std::optional<Error> error;
  if (failure) {
    error = failure->within(
        fmt::format("cannot move {} to \"{}\"", short_name(record.actor),
                    move.destination ? names_.name_of(move.destination) : move.name));
  }
  if (move.request) {
    send(move.request->reply_to, Reply{record.actor, move.request->letter->id, error, {}});
  } else if (error) {
    effects_.emplace_back(effect::Warn{error->what()});
  }
}

void Home::forward_log(const Record& record) {
  std::set<LetterId> in_image;
  for (const auto& letter : record.image->mailbox) in_image.insert(letter->id);
  for (const auto& [id, logged] : record.log) {
    if (!in_image.contains(id)) send(record.host, Forward{record.epoch, logged.letter});
  }
}

void Home::peer_up(const NodeId& peer) {
  up_.insert(peer);
  for (auto& [actor, record] : records_) {
    if (record.phase != Phase::knocking || record.moves.front().destination != peer) continue;
    record.phase = Phase::settled;
    start_next_move(record);
  }
}

void Home::peer_lost(const NodeId& peer, const Error& cause) {
  up_.erase(peer);
  for (auto next = records_.begin(); next != records_.end();) on_loss(next++->second, peer, cause);
}

void Home::on_loss(Record& record, const NodeId& peer, const Error& cause) {
  if (record.frozen_on == peer) record.frozen_on = {};
  if (record.host == peer && record.image) {
    roll_back(record, cause);
  } else if (record.host == peer) {
    const auto error = cause.within(fmt::format("actor {} was lost with \"{}\"",
                                                short_name(record.actor), names_.name_of(peer)));
    if (lost_.size() == remembered_losses) lost_.pop_front();
    lost_.emplace_back(record.actor, error);
    end(record, error);
  } else if (record.phase == Phase::knocking && record.moves.front().destination == peer) {
    settle(record, cause);
  }
}

void Home::end(Record& record, const Error& cause) {
  for (const auto& [id, logged] : record.log) {
    send(logged.reply_to, failure_of(*logged.letter, cause));
  }
  for (const auto& move : record.moves) report(record, move, cause);
  if (record.on_disk) effects_.emplace_back(effect::Erase{record.actor});
  records_.erase(Address(record.actor));
}

std::vector<Placement> Home::placements() const {
  std::vector<Placement> placements;
  placements.reserve(records_.size());
  for (const auto& [actor, record] : records_) {
    placements.push_back({actor, record.type, record.host, record.epoch,
                          record.phase != Phase::settled, record.log.size()});
  }
  return placements;
}

void Home::send(const NodeId& peer, Frame frame) {
  effects_.emplace_back(effect::Send{peer, std::move(frame)});
}

}  // namespace ferry::detail
