// How a Home deals with a pool: it lets it choose, pass tasks on, and run them while it is away.
#include <fmt/core.h>

#include "actors/protocol/home/home.hpp"

namespace ferry::detail {

bool Home::awaits_choice(const Record& record, const Move& move) const {
  if (move.is_start && move.name == auto_name) return true;
  return move.kind == Move::Kind::move && !is_system_type(record.type) &&
         names_.is_pool(move.name) && names_.pool_of(record.host) != move.name;
}

bool Home::are_of_one_pool(const NodeId& one, const NodeId& other) const {
  const auto pool = names_.pool_of(one);
  return !pool.empty() && pool == names_.pool_of(other);
}

bool Home::may_hold(const NodeId& node, const Record& record) const {
  return node == record.host || are_of_one_pool(node, record.host);
}

bool Home::is_kept(const Record& record) const {
  return names_.keeps_tasks(record.host) || (record.settings.is_detached && record.host != self_);
}

void Home::on(const NodeId& peer, const TaskTransferred& passed) {
  auto* record = current(peer, passed.actor, passed.epoch);
  if (record == nullptr || record->phase > Phase::awaiting_handover) return;
  if (record->phase != Phase::awaiting_handover || !record->moves.front().is_direct ||
      record->moves.front().destination != passed.to) {
    // The transfer followed the RequestHandover of a move that has failed since.
    resume_as_it_was(*record);
    if (record->phase == Phase::awaiting_handover) record->phase = Phase::settled;
    return start_next_move(*record);
  }
  record->frozen_on = peer;
  record->frozen_epoch = record->epoch;
  record->host = passed.to;
  record->phase = Phase::offering;
  send(record->host,
       ActivateTransferred{record->actor, record->epoch, names_.name_of(record->host)});
  forward_unanswered(*record);
}

void Home::resume_as_it_was(Record& record) {
  send(record.host, Resume{record.actor, record.epoch});
  forward_unanswered(record);
}

void Home::forward_unanswered(const Record& record) {
  for (const auto* message : record.journal.incoming()) {
    if (!message->answered) forward(record, *message);
  }
}

// The frozen instance has file writes that no checkpoint holds, so it cannot outlast a rollback.
void Home::undo_transfer(Record& record, const Error& cause, bool may_have_run) {
  if (record.frozen_on && !may_have_run) {
    record.host = record.frozen_on;
    resume_as_it_was(record);
    return settle(record, cause);
  }
  report(record, record.moves.front(), cause);
  record.moves.pop_front();
  if (const auto from = std::exchange(record.frozen_on, {})) {
    send(from, Dismiss{record.actor, record.frozen_epoch, self_});
    record.moves.push_front({.name = names_.name_of(from)});
  }
  recover(record);
}

void Home::seek(Record& record) {
  record.phase = Phase::searching;
  record.handed_over = nullptr;
  effects_.emplace_back(effect::FindMissingTasks{});
}

std::vector<Home::MissingTask> Home::missing_tasks() const {
  std::vector<MissingTask> all;
  for (const auto& [actor, record] : records_) {
    if (record.phase != Phase::searching) continue;
    bool is_wanted = false;
    for (const auto& move : record.moves) {
      const auto destination = resolve(record, move);
      is_wanted |= move.kind == Move::Kind::move && destination && !may_hold(*destination, record);
    }
    for (const auto* message : record.journal.incoming())
      is_wanted |= message->message->handler == stop_handler;
    all.push_back({actor, record.host, is_wanted});
  }
  return all;
}

void Home::take_back(const Address& actor, const std::string& why, const std::string& then_to) {
  auto* record = find(actor);
  if (record != nullptr && record->phase == Phase::searching)
    recover_from_pool(*record, why, then_to);
}

void Home::recover_from_pool(Record& record, const std::string& why, const std::string& then_to) {
  // Its device may be too small to replay a task that was meant to run without it.
  if (const auto host = names_.resolve(then_to);
      record.settings.is_detached && host && is_up(*host))
    record.resumes_on = *host;
  const bool stays_away = !record.settings.may_resume_at_home() || record.resumes_on;
  effects_.emplace_back(
      effect::Warn{fmt::format("{}, so {} {} goes on from its last checkpoint{}", why, record.type,
                               short_name(record.actor), stays_away ? "" : " here")});
  if (is_up(record.host)) send(record.host, Dismiss{record.actor, record.epoch});
  restored_.erase(record.actor);
  if (then_to.empty()) note_loss(record, record.host, {Errc::unreachable, why});
  if (!then_to.empty() && !stays_away) record.moves.push_front({.name = then_to});
  recover(record);
}

void Home::pass_on_cancels(const Record& record, const NodeId& member) {
  if (record.phase != Phase::searching || !may_hold(member, record)) return;
  for (const auto* message : record.journal.incoming()) {
    if (message->cancelled && !message->answered)
      send(member, Cancel{record.actor, record.epoch, message->message->id});
  }
}

void Home::on(const NodeId& peer, Reconcile reconcile) {
  if (!knows_all_tasks_) return;
  const Dismiss dismissal{reconcile.actor, reconcile.epoch};
  auto* record = find(reconcile.actor);
  if (record == nullptr || !record->is_recorded() || !may_hold(peer, *record))
    return send(peer, dismissal);
  if (record->phase == Phase::saving && !early_.contains(record->actor)) {
    early_[record->actor] = {peer, std::move(reconcile)};
    return;
  }
  const bool is_its_host =
      record->host == reconcile.origin && record->phase <= Phase::awaiting_handover;
  if (!is_its_host && record->phase != Phase::searching) {
    // A task that is being passed to that member takes the place of its copy.
    if (record->phase != Phase::offering || peer != record->host ||
        reconcile.epoch != record->epoch)
      send(peer, dismissal);
    return;
  }

  offered_to_.insert(peer);
  if (reconcile.crash) note_crash(*record, peer, *reconcile.crash);
  if (!may_adopt(*record, reconcile)) {
    send(peer, dismissal);
    if (reconcile.crash || !record->settings.may_resume_at_home()) record->resumes_on = peer;
    auto pool = names_.pool_of(peer);
    if (pool.empty()) pool = names_.name_of(peer);
    return recover_from_pool(*record, fmt::format("\"{}\" could not go on with it alone", pool),
                             reconcile.move_request.empty() ? names_.name_of(peer) : "");
  }
  if (record->host != peer && is_up(record->host))
    send(record->host, Dismiss{record->actor, record->epoch, peer});
  restored_.erase(record->actor);
  if (reconcile.move_request == auto_name) {
    effects_.emplace_back(effect::AutoPlace{record->actor});
  } else if (!reconcile.move_request.empty()) {
    record->moves.push_front({.name = reconcile.move_request});
  }
  const bool comes_home = names_.resolve(reconcile.move_request).value_or(NodeId()) == self_;
  record->moves.push_front(
      {.kind = Move::Kind::recovery, .destination = comes_home ? self_ : peer});
  adopting_[record->actor] = {peer, std::move(reconcile)};
  rewind(*record);
}

// The pool's copy must descend from the checkpoint that is stored here, and must have taken all the
// turns that anyone has heard of. Its file writes since then are undone: it has none, or
// brings them all as dirty blocks.
bool Home::may_adopt(const Record& record, const Reconcile& reconcile) const {
  const auto& lineage = reconcile.lineage;
  if (!reconcile.has_ended && !reconcile.image) return false;
  // A power cut may have made the other task forget the messages that the two exchanged.
  if (lineage.has_exchanged_messages && restored_.contains(record.actor)) return false;
  if (reconcile.epoch == record.epoch)
    return !lineage.has_side_effects && record.journal.turns() <= lineage.turns;
  return next(reconcile.epoch) == record.epoch && lineage.mark != 0 &&
         record.image->mark.value_or(0) == lineage.mark && record.journal.turns() == 0;
}

void Home::adopt_reconciled(Record& record) {
  const auto& [member, reconcile] = adopting_.at(record.actor);
  if (reconcile.has_ended) {
    end_adoption(record, true);
    record.moves.pop_front();
    return erase(record, std::nullopt);
  }
  const auto image = complete_image(record, **reconcile.image);
  if (!image) {
    end_adoption(record, false);
    return roll_back(record, image.error());
  }
  record.handed_over = *image;
  save(record);
}

void Home::end_adoption(Record& record, bool has_worked) {
  auto adoption = adopting_.extract(record.actor);
  if (!adoption) return;
  auto& [member, reconcile] = adoption.mapped();
  if (is_up(member)) send(member, Dismiss{record.actor, reconcile.epoch});
  if (!has_worked) return;
  for (auto& answer : reconcile.answers) take_answer(record, std::move(answer));
}

}  // namespace ferry::detail
