// How a Home moves its actors and takes their checkpoints.
#include <fmt/core.h>

#include <algorithm>

#include "actors/base/limits.hpp"
#include "actors/protocol/home/home.hpp"

namespace ferry::detail {
namespace {

std::set<MessageId> mailbox_of(const Image& image) {
  std::set<MessageId> ids;
  for (const auto& message : image.mailbox) ids.insert(message->id);
  return ids;
}

}  // namespace

void Home::start_next_move(Record& record) {
  while (record.phase == Phase::settled && !record.moves.empty()) {
    auto& move = record.moves.front();
    const auto destination = resolve(record, move);
    move.destination = destination.value_or(NodeId());
    move.is_direct = false;
    if (awaits_choice(record, move)) {
      // The choice depends on the files that its image holds.
      record.phase = Phase::awaiting_handover;
      send(record.host, RequestHandover{record.actor, record.epoch});
    } else if (!destination || (move.kind == Move::Kind::move && *destination == record.host)) {
      report(record, move, destination ? std::nullopt : std::optional(destination.error()));
      record.moves.pop_front();
    } else if (is_up(move.destination)) {
      record.phase = Phase::awaiting_handover;
      RequestHandover request{record.actor, record.epoch, move.kind == Move::Kind::checkpoint};
      move.is_direct = move.kind == Move::Kind::move && record.is_recorded() &&
                       are_of_one_pool(record.host, move.destination);
      if (move.is_direct) request.transfer_to = {move.destination};
      send(record.host, request);
    } else {
      // The actor goes on answering while the link comes up.
      record.phase = Phase::connecting;
      send(move.destination, LinkProbe{record.actor, {}, record.type, program_});
    }
  }
}

Result<NodeId> Home::resolve(const Record& record, const Move& move) const {
  if (move.kind == Move::Kind::checkpoint) return record.host;
  if (move.kind != Move::Kind::move) return self_;
  if (!move.name.empty() && names_.pool_of(record.host) == move.name) return record.host;
  auto destination = names_.resolve(move.name);
  if (const auto& tenant = record.settings.tenant;
      tenant && destination && same_device(*destination, *tenant)) {
    return *tenant;
  }
  // A tenant's actor must not learn even the names of the other devices.
  if (const auto& tenant = record.settings.tenant;
      tenant && (!destination || (*destination != self_ && *destination != *tenant))) {
    return fail(Errc::denied, "an actor that was spawned in a pool can go only to its device");
  }
  // Whoever hosts a system actor is trusted with it, and no peer may award itself that.
  const auto& asker = move.request ? move.request->reply_to : record.host;
  if (destination && is_system_type(record.type) && asker != self_ && *destination != self_ &&
      *destination != record.host) {
    return fail(Errc::denied, "only its home may send it elsewhere (run ferry move there)");
  }
  return destination;
}

void Home::peer_up(const NodeId& peer) {
  up_.insert(peer);
  serials_.erase(peer);
  for (auto& [actor, record] : records_) {
    pass_on_cancels(record, peer);
    if (record.phase == Phase::awaiting_host) resume_remotely(record);
    if (record.phase != Phase::connecting || record.moves.front().destination != peer) continue;
    record.phase = Phase::settled;
    start_next_move(record);
  }
}

void Home::on(const NodeId& peer, const Handover& handover) {
  auto* record = current(peer, handover.actor, handover.epoch);
  if (record == nullptr || record->phase > Phase::awaiting_handover) return;

  // The actor's own move request goes first; a move that it overtook starts again afterwards. The
  // RequestHandover of that move may still freeze the actor when nobody waits for it: that makes a
  // checkpoint.
  const auto move_request = handover.move_request.value_or("");
  const bool is_start =
      record->settings.is_function.value_or(false) && record->epoch == Epoch::first;
  const bool is_placed = move_request == auto_name && !record->settings.tenant && !is_start;
  if (is_placed) effects_.emplace_back(effect::AutoPlace{record->actor});
  if (!move_request.empty() && !is_placed) {
    record->is_auto_placed = move_request == auto_name;
    record->moves.push_front({.name = move_request, .is_start = is_start});
  } else if (record->phase != Phase::awaiting_handover) {
    record->moves.push_front({.kind = Move::Kind::checkpoint});
  }
  if (!handover.image) {
    return settle(*record, handover.failure.value_or(Error(Errc::corrupt, "it sent no state")));
  }

  record->frozen_on = peer;
  record->frozen_epoch = record->epoch;
  auto& move = record->moves.front();
  const auto image = complete_image(*record, **handover.image);
  record->handed_over = image.value_or(*handover.image);
  move.is_direct = false;
  if (image && awaits_choice(*record, move)) return choose_host(*record);
  const auto destination = image.and_then([&](const auto&) { return resolve(*record, move); });
  if (!destination) move.failure = destination.error();
  move.destination = destination.value_or(NodeId());
  if (move.is_start && move.destination && !is_up(move.destination))
    send(move.destination, LinkProbe{record->actor, {}, record->type, program_});
  image && !(move.is_start && move.failure) ? save(*record) : resume(*record);
}

void Home::choose_host(Record& record) {
  auto& move = record.moves.front();
  record.phase = Phase::saving;
  move.destination = {};
  effects_.emplace_back(effect::ChooseHost{
      record.actor, move.name, with_messages(record, *record.handed_over), move.refused_by});
}

void Home::chosen(const Address& actor, const Result<NodeId>& host) {
  auto* record = find(actor);
  if (record == nullptr) return;
  auto& move = record->moves.front();
  if (host) {
    ++move.choices;
  } else {
    move.failure = host.error();
  }
  move.destination = host.value_or(NodeId());
  save(*record);
}

Result<ImagePtr> Home::complete_image(Record& record, const Image& handed_over) {
  auto image = std::make_shared<Image>(handed_over);
  // Senders on the old host reached the actor directly. Their replies now pass through here.
  for (auto& message : image->mailbox) {
    if (!message->to || message->id.sender == image->sender) continue;
    record.journal.keep(Received{message, record.host});
    message = std::make_shared<const Message>(Message{.id = message->id});
  }
  auto& snapshot = image->snapshot;
  snapshot.blocks.reset();
  if (snapshot.adds_layers && record.image) {
    const auto& below = record.image->snapshot.layers;
    snapshot.layers.insert(snapshot.layers.begin(), below.begin(), below.end());
  }
  if ((snapshot.adds_layers && !record.image) || snapshot.layers.empty() ||
      snapshot.layers.size() > limits::layers || snapshot.type != record.type) {
    return fail(Errc::corrupt, "its host sent a state that does not fit");
  }
  return image;
}

void Home::save(Record& record) {
  // A system actor means nothing once the files that this process has open are closed.
  if (is_system_type(record.type)) return saved(record, std::nullopt);
  record.phase = Phase::saving;
  const auto& move = record.moves.front();
  TaskHeader header = record;
  header.epoch = next(record.epoch);
  header.host = move.failure ? record.host : move.destination;
  // The next run of the home is to find a task that may not run here where it was.
  if (move.kind == Move::Kind::park && !record.settings.may_resume_at_home())
    header.host = record.host;
  header.restarts = 0;
  header.crashes = crashes_after_checkpoint(record);
  auto checkpoint = record.journal.checkpoint_with(record.handed_over);
  if (record.handed_over->snapshot.adds_layers) {
    checkpoint.old_layers = record.image->snapshot.layers.size();
  }
  std::optional<Payload> dirty_blocks;
  if (const auto found = adopting_.find(record.actor); found != adopting_.end()) {
    const auto& reconcile = found->second.reconcile;
    checkpoint.answers = {reconcile.answers};
    if (const auto& blocks = (*reconcile.image)->snapshot.blocks) dirty_blocks = blocks->dirty;
  }
  // The commit erases the journal up to here, so no earlier entry may be written after it.
  after_journal(record, [this, save = effect::Save{std::move(header), std::move(checkpoint),
                                                   std::move(dirty_blocks)}](Record& task,
                                                                             const auto&) mutable {
    // A message may have been refused meanwhile.
    for (auto& received : save.checkpoint->received) {
      if (const auto* now = task.journal.incoming(received.message->id))
        received.message = now->message;
    }
    effects_.emplace_back(std::move(save));
  });
}

void Home::saved(Record& record, const std::optional<Error>& failure) {
  auto& move = record.moves.front();
  if (failure && !move.failure) move.failure = failure;
  if (failure && adopting_.contains(record.actor) && record.settings.is_detached) {
    const auto host = names_.name_of(adopting_.at(record.actor).member);
    end_adoption(record, false);
    record.moves.pop_front();
    return recover_from_pool(record, failure->what(), host);
  }
  end_adoption(record, !failure);
  // No other host has heard of the move, so all goes on as if no image had been made.
  if (failure) return record.frozen_on ? resume(record) : roll_back(record, *failure);

  record.crashes = crashes_after_checkpoint(record);
  record.image = record.handed_over;
  record.journal.committed();
  record.checkpoint_at_bytes = 0;
  record.restarts = 0;
  record.epoch = next(record.epoch);
  if (!move.failure) record.host = move.destination;
  if (move.kind == Move::Kind::park && !move.failure) return put_to_sleep(record, std::nullopt);
  if (record.host == record.frozen_on) return resume(record);
  if (move.kind == Move::Kind::checkpoint && is_kept(record) && !record.resumes_on) {
    report(record, move, std::nullopt);
    record.moves.pop_front();
    return seek(record);
  }
  move.failure ? roll_back(record, Error(*move.failure)) : offer(record);
}

std::shared_ptr<Image> Home::with_messages(Record& record, const Image& image) {
  auto whole = std::make_shared<Image>(image);
  // After a power cut, a pool's copy may be in the steps of a call that the journal has lost. The
  // work must still be finished, and its answer must not go to the next message.
  if (const auto& step = image.snapshot.next_step; step && !image.mailbox.empty()) {
    auto& call = whole->mailbox.front();
    if (!call->to && record.journal.incoming(call->id) == nullptr)
      call = std::make_shared<const Message>(Message{record.actor, call->id, 0, step->handler});
  }
  std::erase_if(whole->mailbox, [&](const MessagePtr& message) {
    return !message->to && record.journal.incoming(message->id) == nullptr;
  });
  for (auto& message : whole->mailbox) {
    if (!message->to) message = record.journal.incoming(message->id)->message;
  }
  return whole;
}

void Home::offer(Record& record) {
  record.phase = Phase::offering;
  auto image = with_messages(record, *record.image);
  set_stepping(record, image->snapshot.next_step.has_value());
  const auto taken = mailbox_of(*image);
  record.offered_epoch = record.epoch;
  offered_to_.insert(record.host);
  send(record.host, Offer{record.actor, record.epoch, names_.name_of(record.host), std::move(image),
                          record.settings.checkpoint_interval, record.journal.rewind(), program_,
                          give_up_crashed_turns(record, record.host == self_),
                          record.settings.is_detached.has_value()});
  for (const auto* message : record.journal.incoming()) {
    if (!taken.contains(message->message->id) || message->cancelled)
      forward(record, *message, record.journal.turns() > 0);
  }
}

void Home::resume(Record& record) {
  if (const auto& move = record.moves.front(); move.is_start && move.failure)
    return retry_start(record);
  send(record.host, Resume{record.actor, record.epoch});
  const auto taken = mailbox_of(*record.handed_over);
  for (const auto* message : record.journal.incoming()) {
    if (message->answered) continue;
    if (!taken.contains(message->message->id) || message->cancelled) forward(record, *message);
  }
  settle(record, std::optional(record.moves.front().failure));
}

// The actor is frozen here, and stays so.
void Home::retry_start(Record& record) {
  auto& move = record.moves.front();
  const bool may_choose_again =
      move.name == auto_name ? move.choices < limits::auto_choices
                             : move.choices == 1 && move.failure->code() == Errc::unreachable;
  if (may_choose_again && move.destination && move.destination != self_) {
    move.refused_by.push_back(move.destination);
    move.failure.reset();
    return choose_host(record);
  }
  send(std::exchange(record.frozen_on, {}), Dismiss{record.actor, record.frozen_epoch});
  const auto node = move.destination ? names_.name_of(move.destination) : move.name;
  erase(record, move.failure->within(fmt::format("cannot run {} on \"{}\"", record.type, node)));
}

void Home::on(const NodeId& peer, const OfferResult& result) {
  auto* record = current(peer, result.actor, result.epoch);
  if (record == nullptr || record->phase != Phase::offering) return;
  const auto& move = record->moves.front();
  if (result.refusal && move.is_direct) return undo_transfer(*record, *result.refusal, false);
  if (result.refusal && record->resumes_on && peer != self_)
    return on_remote_refusal(*record, *result.refusal);
  if (result.refusal) {
    const bool is_last_resort = peer == self_ && !record->frozen_on;
    return is_last_resort ? put_to_sleep(*record, result.refusal)
                          : roll_back(*record, *result.refusal);
  }
  if (record->frozen_on) {
    send(record->frozen_on, Dismiss{record->actor, record->frozen_epoch, record->host});
  }
  effects_.emplace_back(effect::Moved{record->actor, record->type, record->frozen_on, record->host,
                                      move.kind == Move::Kind::recovery});
  // If it fell back to its home and was going there anyway, its caller has what it asked for.
  const bool has_arrived = move.kind == Move::Kind::move && move.destination == record->host;
  settle(*record, has_arrived ? std::nullopt : std::optional(move.failure));
}

void Home::settle(Record& record, const std::optional<Error>& failure) {
  auto& move = record.moves.front();
  // The member that was chosen has been lost or drained since.
  if (failure && failure->code() == Errc::unreachable && move.choices == 1 && move.destination) {
    move.failure.reset();
    ++move.choices;
  } else {
    report(record, move, failure);
    record.moves.pop_front();
  }
  record.phase = Phase::settled;
  record.handed_over = nullptr;
  record.frozen_on = record.resumes_on = record.refused_by = {};
  record.loss.reset();
  if (!record.is_recorded()) record.image = nullptr;
  start_next_move(record);
}

void Home::report(const Record& record, const Move& move, const std::optional<Error>& failure) {
  std::optional<Error> error;
  if (failure && move.kind == Move::Kind::move) {
    error = failure->within(
        fmt::format("cannot move {} to \"{}\"", short_name(record.actor),
                    move.destination ? names_.name_of(move.destination) : move.name));
  } else if (failure) {
    error = failure->within("cannot take a checkpoint of " + short_name(record.actor));
  }
  placed({record.actor, move.request}, error);
}

void Home::placed(const effect::AutoPlace& place, const std::optional<Error>& failure) {
  if (const auto& request = place.request) {
    send(request->reply_to, Reply{place.actor, request->message->id, failure, {}});
  } else if (failure) {
    effects_.emplace_back(effect::Warn{failure->what()});
  }
}

Placement Home::placement_of(const Record& record) {
  const bool is_missing = record.phase == Phase::searching;
  const bool awaits_host = record.phase == Phase::awaiting_host;
  const bool moving = record.phase != Phase::settled && record.phase != Phase::asleep &&
                      !is_missing && !awaits_host;
  return {record.actor,
          record.type,
          record.host,
          record.epoch,
          moving,
          record.journal.unanswered(),
          record.settings.name,
          record.stop_cause.copy(),
          is_missing,
          awaits_host,
          {},
          record.is_stepping,
          record.is_auto_placed,
          record.settings.is_detached && record.host != record.actor.home};
}

ImagePtr Home::image_of(const Address& actor) const {
  const auto found = records_.find(actor);
  return found != records_.end() ? found->second.image : nullptr;
}

std::optional<Placement> Home::placement_of(const Address& actor) const {
  const auto found = records_.find(actor);
  return found != records_.end() ? std::optional(placement_of(found->second)) : std::nullopt;
}

std::vector<Placement> Home::placements() const {
  std::vector<Placement> placements;
  placements.reserve(records_.size());
  for (const auto& [actor, record] : records_) placements.push_back(placement_of(record));
  return placements;
}

}  // namespace ferry::detail
