// What a Home does when a host is lost, when it starts again, and when an actor ends.
#include <fmt/core.h>

#include <cerrno>

#include "actors/protocol/home/home.hpp"
#include "persistence/base/disk_space.hpp"
#include "persistence/base/finally.hpp"

namespace ferry::detail {
namespace {

constexpr std::size_t remembered_losses = 256;

}  // namespace

void Home::peer_lost(const NodeId& peer, const Error& cause) {
  up_.erase(peer);
  std::erase_if(blocked_, [&](const auto& entry) { return entry.second.host == peer; });
  std::erase_if(routes_, [&](const auto& entry) { return entry.first.second == peer; });
  const auto error = cause.within(fmt::format("cannot reach \"{}\"", names_.name_of(peer)));
  std::vector<Reply> failures;
  for (const auto& [id, sender] : senders_) {
    const auto& message = *records_.at(sender).journal.outgoing(id)->message;
    if (message.to.home == peer) failures.push_back(failure_of(message, error));
  }
  for (auto next = records_.begin(); next != records_.end();) on_loss(next++->second, peer, cause);
  for (const auto& failure : failures) take_reply(failure);
}

void Home::on_loss(Record& record, const NodeId& peer, const Error& cause) {
  std::erase_if(record.watchers, [&](const Received& watch) { return watch.reply_to == peer; });
  if (record.frozen_on == peer) record.frozen_on = {};
  if (record.phase >= Phase::erasing) return;
  if (record.resumes_on && record.phase != Phase::saving)
    return on_remote_loss(record, peer, cause);
  if (record.resumes_on == peer) record.resumes_on = {};
  const bool goes_on = record.host == peer && cause.code() != Errc::denied && is_kept(record);
  if (record.host == peer && !goes_on && !record.frozen_on) note_loss(record, peer, cause);
  if (record.phase == Phase::searching) {
    if (record.host != peer || goes_on) return;
    return recover_from_pool(record, fmt::format("lost its pool ({})", cause.what()), {});
  }
  auto* move = record.phase != Phase::settled ? &record.moves.front() : nullptr;
  const bool was_destination = move != nullptr && move->destination == peer;

  if (record.phase == Phase::saving || record.phase == Phase::rewinding) {
    // Once the store has answered, saved() or rewound() looks at this failure and at `frozen_on`.
    if (was_destination && !move->failure) move->failure = cause;
  } else if (record.host != peer) {
    if (record.phase == Phase::connecting && was_destination) settle(record, cause);
  } else if (record.phase == Phase::offering) {
    move->is_direct ? undo_transfer(record, cause, true) : roll_back(record, cause);
  } else if (record.is_recorded() && goes_on) {
    seek(record);
  } else if (record.is_recorded() && !record.settings.may_resume_at_home()) {
    recover(record);
  } else if (record.is_recorded()) {
    effects_.emplace_back(effect::Warn{
        fmt::format("lost \"{}\" ({}), so {} {} goes on here from its last checkpoint",
                    names_.name_of(peer), cause.what(), record.type, short_name(record.actor))});
    recover(record);
  } else {
    erase(record, cause.within(fmt::format("actor {} was lost with \"{}\"",
                                           short_name(record.actor), names_.name_of(peer))));
  }
}

void Home::roll_back(Record& record, const Error& cause) {
  auto& move = record.moves.front();
  if (!move.failure) move.failure = cause;
  if (record.frozen_on || move.kind == Move::Kind::move) return rewind(record);
  // The host of a checkpoint was lost. It is tried again at home.
  move.failure.reset();
  recover(record);
}

void Home::recover(Record& record) {
  // The checkpoint ends the replay, so that the same is never done a third time.
  record.moves.push_front({.kind = Move::Kind::checkpoint});
  record.moves.push_front({.kind = Move::Kind::recovery});
  rewind(record);
}

// Even a host that never accepted the actor may have begun to run it, and to write its files.
void Home::rewind(Record& record) {
  record.phase = Phase::rewinding;
  record.epoch = next(record.epoch);
  if (!record.frozen_on && !record.resumes_on && record.host != self_ &&
      !record.settings.may_resume_at_home() && !adopting_.contains(record.actor)) {
    record.resumes_on = record.host;
  }
  record.host = record.frozen_on ? record.frozen_on : record.resumes_on ? record.resumes_on : self_;
  if (!record.is_recorded()) return rewound(record, std::nullopt);
  effects_.emplace_back(effect::Rewind{static_cast<const TaskHeader&>(record)});
}

void Home::rewound(Record& record, const std::optional<Error>& failure) {
  if (failure) {
    end_adoption(record, false);
    return put_to_sleep(record, failure);
  }
  if (std::exchange(record.awaits_disk, false)) record.stop_cause.reset();
  if (adopting_.contains(record.actor)) return adopt_reconciled(record);
  if (record.host == record.frozen_on) return resume(record);
  if (record.resumes_on) return resume_remotely(record);
  record.host == self_ ? offer(record) : rewind(record);
}

void Home::stored(const Address& actor, const std::optional<Error>& failure) {
  auto* record = find(actor);
  if (record == nullptr) return;
  const Finally then([&, address = actor] { kill_if_asked(address); });
  if (record->phase == Phase::saving) {
    saved(*record, failure);
    if (auto early = early_.extract(actor))
      on(early.mapped().member, std::move(early.mapped().reconcile));
    return;
  }
  if (record->phase == Phase::rewinding) return rewound(*record, failure);
  if (record->phase != Phase::erasing) return;
  if (failure)
    record->stop_cause = failure->within("cannot commit the end of " + short_name(actor));
  end(*record);
}

void Home::restore(const std::vector<SavedTask>& actors) {
  knows_all_tasks_ = true;
  for (const auto& saved : actors) load(add(saved.header), saved);
  // The answers come last, as they may be for messages that the other tasks have just sent again.
  for (const auto& saved : actors) take_answers(saved);
}

void Home::retry(const Address& actor, const std::optional<SavedTask>& loaded) {
  auto* record = find(actor);
  if (record != nullptr && record->phase == Phase::awaiting_host) {
    record->refused_by = {};
    return resume_remotely(*record);
  }
  if (record == nullptr || !record->awaits_disk) return;
  if (!loaded) return recover(*record);
  record->host = loaded->header.host;
  load(*record, *loaded);
  take_answers(*loaded);
}

void Home::load(Record& record, const SavedTask& saved) {
  record.image = saved.checkpoint.image;
  record.journal = Journal(saved.checkpoint, saved.journal);
  record.journalled = record.journal.end();
  if (saved.obstacle) return put_to_sleep(record, saved.obstacle, true);
  if (std::exchange(record.awaits_disk, false)) record.stop_cause.reset();
  wake(record);
}

void Home::take_answers(const SavedTask& saved) {
  auto* record = find(saved.header.actor);
  if (record == nullptr || record->awaits_disk || !saved.checkpoint.answers) return;
  for (const auto& answer : *saved.checkpoint.answers) take_answer(*record, answer);
}

void Home::wake(Record& record) {
  if (is_kept(record)) {
    for (const auto& message : record.journal.unanswered_outgoing()) pass_on(record, message);
    restored_.insert(record.actor);
    return seek(record);
  }
  if (record.host != self_ && !record.settings.may_resume_at_home()) {
    for (const auto& message : record.journal.unanswered_outgoing()) pass_on(record, message);
    return recover(record);
  }
  const auto limit = std::uint64_t{record.settings.restart_limit};
  if (++record.restarts > 2 * limit + 1) {
    const Error cause(Errc::crashed, fmt::format("the process ended {} times while it was resumed",
                                                 record.restarts - 1));
    // A later start may have a program that is mended.
    record.restarts = 0;
    effects_.emplace_back(effect::Save{static_cast<const TaskHeader&>(record)});
    return put_to_sleep(record, cause);
  }
  if (record.restarts > limit) record.journal.skip_running_turn();
  for (const auto& message : record.journal.unanswered_outgoing()) pass_on(record, message);
  if (record.host != self_) record.moves.push_back({.name = names_.name_of(record.host)});
  recover(record);
}

void Home::put_to_sleep(Record& record, const std::optional<Error>& cause, bool needs_loading) {
  if (record.frozen_on) send(record.frozen_on, Dismiss{record.actor, record.frozen_epoch, self_});
  record.frozen_on = {};
  record.host = self_;
  record.phase = Phase::asleep;
  if (!cause) {
    report(record, record.moves.front(), std::nullopt);
    return record.moves.pop_front();
  }
  const auto& name = record.settings.name;
  const auto error = cause->within(fmt::format("cannot resume {} {}", record.type,
                                               name.empty() ? short_name(record.actor) : name));
  const bool may_pass = is_disk_full(cause->os_error()) || cause->os_error() == ENODEV;
  const bool is_retry = std::exchange(record.awaits_disk, may_pass);
  if (!is_retry || !may_pass) effects_.emplace_back(effect::Warn{error.what()});
  // Another program may have its type, but nobody could ask for one whose files are gone.
  if (!record.is_recorded() || (name.empty() && cause->code() == Errc::not_found)) {
    return erase(record, error);
  }
  record.stop_cause = error;
  if (!may_pass) return fail_messages(record, error);

  // The messages in the journal will be handled, so their senders must not be told that they
  // failed.
  fail_moves(record, error);
  const bool is_stopping = std::ranges::any_of(record.journal.incoming(), [](const auto* each) {
    return each->message->handler == stop_handler;
  });
  if (is_stopping) return erase(record, {});
  effects_.emplace_back(effect::Retry{record.actor, needs_loading});
}

void Home::on(const NodeId& peer, const Ended& ended) {
  auto* record = current(peer, ended.actor, ended.epoch);
  if (record == nullptr || !record->has_host()) return;
  if (is_kept(*record)) send(peer, Dismiss{ended.actor, ended.epoch});
  erase(*record, std::nullopt);
}

void Home::erase(Record& record, const std::optional<Error>& cause) {
  record.stop_cause = cause;
  record.phase = Phase::erasing;
  record.awaits_disk = false;
  after_journal(record, [this](Record& task, const auto&) {
    task.is_recorded() ? effects_.push_back(effect::Erase{task.actor}) : end(task);
  });
}

bool Home::abandon(const Address& actor, const Error& cause) {
  auto* record = find(actor);
  if (record == nullptr || !record->held.empty() ||
      (!record->has_host() && record->phase != Phase::searching &&
       record->phase != Phase::awaiting_host)) {
    return false;
  }
  if (is_up(record->host)) send(record->host, Dismiss{actor, record->epoch});
  if (const auto old_host = std::exchange(record->frozen_on, {}))
    send(old_host, Dismiss{actor, record->frozen_epoch});
  record->host = self_;
  if (!record->is_recorded()) {
    erase(*record, cause);
    return true;
  }
  record->phase = Phase::asleep;
  record->stop_cause = cause;
  fail_messages(*record, cause);
  return true;
}

void Home::kill_if_asked(const Address& actor) {
  auto* record = find(actor);
  if (record == nullptr || !record->kill_requests || record->phase == Phase::saving ||
      record->phase == Phase::rewinding || record->phase == Phase::erasing) {
    return;
  }
  const Dismiss dismissal{actor, record->epoch, {}, true};
  if (record->host == self_) send(self_, dismissal);
  // A pool may have passed the task on to any of its members.
  for (const auto& peer : up_) {
    if (may_hold(peer, *record)) send(peer, dismissal);
  }
  if (const auto old_host = std::exchange(record->frozen_on, {}))
    send(old_host, Dismiss{actor, record->frozen_epoch});
  erase(*record, Error(Errc::actor_gone, fmt::format("actor {} was killed", short_name(actor))));
}

void Home::end(Record& record) {
  if (record.kill_requests) {
    for (const auto& request : *record.kill_requests)
      send(request.reply_to, Reply{record.actor, request.message->id});
  }
  if (record.stop_cause) {
    if (lost_.size() == remembered_losses) lost_.pop_front();
    lost_.emplace_back(record.actor, *record.stop_cause);
  }
  if (record.is_measured || record.is_auto_placed)
    effects_.emplace_back(effect::ReportUsage{record.actor, {}, {}, true});
  if (record.epoch > Epoch::first) effects_.emplace_back(effect::Gone{record.actor});
  fail_messages(record, record.stop_cause ? *record.stop_cause : gone(record.actor));
  // The actor's last messages still arrive, but nobody is left to take their replies.
  for (const auto& message : record.journal.unanswered_outgoing()) {
    senders_.erase(message->id);
    const auto& sent = *record.journal.outgoing(message->id);
    const Error unheard(Errc::shut_down, "the sender has stopped");
    if (sent.waiter) send(sent.waiter, OutgoingReply{{message->to, sent.alias, unheard, {}}});
  }
  withdraw_routes(record.actor);
  by_name_.erase(record.settings.name);
  if (!is_system_type(record.type)) --tasks_;
  if (const auto& tenant = record.settings.tenant;
      tenant && --tenants_.at(device_key(*tenant)) == 0)
    tenants_.erase(device_key(*tenant));
  records_.erase(Address(record.actor));
}

void Home::close() {
  senders_.clear();
  blocked_.clear();
  by_name_.clear();
  early_.clear();
  adopting_.clear();
  records_.clear();
}

}  // namespace ferry::detail
