// How a Home orders the messages and replies that its tasks have passed each other directly.
//
// A task's host says with a TookDirectly that the task has taken one. The home holds that report,
// and all later ones of the task, until the other task's report of the same message or answer is in
// the journal. So the journal never has an effect without its cause. If that other report is lost,
// the task has seen something that never happened: it is an *orphan*, and is rolled back too.
#include "actors/base/limits.hpp"
#include "actors/protocol/home/home.hpp"

namespace ferry::detail {

bool Home::holds_back(const NodeId& peer, Frame& frame) {
  const bool is_taken = std::holds_alternative<TookDirectly>(frame);
  if ((blocked_.empty() && !is_taken) || std::holds_alternative<Crashed>(frame)) return false;
  const auto* transferred = std::get_if<TaskTransferred>(&frame);
  const auto actor = transferred != nullptr ? transferred->actor : hosted_actor_of(frame);
  auto found = blocked_.find(actor);
  if (found == blocked_.end() && is_taken) {
    const auto epoch = std::get<TookDirectly>(frame).epoch;
    if (current(peer, actor, epoch) == nullptr) return true;
    found = blocked_.emplace(actor, Blocked{peer, epoch}).first;
  }
  if (found == blocked_.end() || found->second.host != peer) return false;
  found->second.reports.push_back(std::move(frame));
  return true;
}

std::optional<std::pair<NodeId, Frame>> Home::next_unblocked() {
  for (auto next = blocked_.begin(); next != blocked_.end() && effects_.empty();) {
    auto& [actor, blocked] = *next;
    auto* record = find(actor);
    auto& reports = blocked.reports;
    const bool is_stale = record == nullptr || record->host != blocked.host ||
                          record->epoch != blocked.epoch || !record->has_host();
    if (is_stale || (reports.empty() && !blocked.is_orphan)) {
      if (!reports.empty()) send(blocked.host, Dismiss{actor, blocked.epoch});
      drop_reports(actor, blocked);
      next = blocked_.erase(next);
      continue;
    }
    if (blocked.is_orphan) {
      drop_reports(actor, blocked);
      ++next;
      continue;
    }
    const auto* taken = std::get_if<TookDirectly>(&reports.front());
    if (taken == nullptr) {
      std::pair report(blocked.host, std::move(reports.front()));
      reports.pop_front();
      return report;
    }
    const auto cause =
        taken->is_reply ? cause_of_reply(*record, *taken) : cause_of(*record, *taken);
    if (cause == Cause::journalled) {
      confirm(*record, *taken);
      reports.pop_front();
      // Another task may have been waiting for this one.
      next = blocked_.begin();
    } else if (cause == Cause::lost || reports.size() > limits::mailbox_messages) {
      effects_.emplace_back(effect::Orphaned{actor});
      send(blocked.host, Dismiss{.actor = actor, .epoch = blocked.epoch, .is_orphan = true});
      blocked.is_orphan = true;
    } else {
      ++next;
    }
  }
  return std::nullopt;
}

Home::Cause Home::cause_of(Record& receiver, const TookDirectly& taken) {
  if (const auto* message = receiver.journal.incoming(taken.id))
    return is_for_handler(*message->message) ? Cause::journalled : Cause::lost;
  auto* sender = find(taken.from);
  if (const auto* sent = sender != nullptr ? sender->journal.outgoing(taken.id) : nullptr)
    return sent->reply ? Cause::lost : Cause::on_its_way;
  return may_still_report(taken.from, taken.from_epoch) ? Cause::on_its_way : Cause::lost;
}

// After a rollback, the other task may give another answer than the one that was taken.
Home::Cause Home::cause_of_reply(Record& caller, const TookDirectly& taken) {
  const auto* sent = caller.journal.outgoing(taken.id);
  if (sent == nullptr) return Cause::lost;
  if (sent->answered_in == taken.from_epoch)
    return sent->reply ? Cause::journalled : Cause::on_its_way;
  const bool may_come = !sent->reply && may_still_report(taken.from, taken.from_epoch);
  return may_come ? Cause::on_its_way : Cause::lost;
}

bool Home::may_still_report(const Address& actor, Epoch epoch) {
  const auto* record = find(actor);
  return record != nullptr && record->epoch == epoch && record->has_host();
}

void Home::confirm(Record& record, const TookDirectly& taken) {
  if (taken.is_reply) {
    record.journal.outgoing(taken.id)->is_reply_taken = true;
  } else {
    record.journal.incoming(taken.id)->taken_in = record.epoch;
  }
  // A host that gets no confirmations soon sends all by way of the home, whose limits then apply.
  if (record.journal.bytes() >= limits::most_journal_bytes / 2) return;
  after_journal(record, [this, host = record.host, id = taken.id](
                            const Record& task, const std::optional<Error>& failure) {
    if (!failure) send(host, DirectConfirmed{task.actor, id});
  });
}

void Home::drop_reports(const Address& actor, Blocked& blocked) {
  for (const auto& report : std::exchange(blocked.reports, {})) {
    if (const auto* outgoing = std::get_if<Outgoing>(&report))
      send(blocked.host, OutgoingReply{failure_of(*outgoing->message, gone(actor))});
  }
}

Journal::Outgoing* Home::sent_by_own_task(const MessageId& id) {
  const auto sender = senders_.find(id);
  return sender != senders_.end() ? records_.at(sender->second).journal.outgoing(id) : nullptr;
}

// A direct message must not overtake one that the receiver's host has yet to get from here.
void Home::offer_route(const NodeId& member, const Address& actor) {
  const auto* record = find(actor);
  if (record == nullptr || !member || member == self_) return;
  const bool has_route = record->is_recorded() && record->has_host() && record->host != member &&
                         are_of_one_pool(member, record->host);
  const auto known = routes_.find({actor, member});
  if (known != routes_.end() && known->second != record->host) withdraw_routes(actor);
  if (!has_route || record->journal.unanswered() > 0 || routes_.size() >= limits::pool_routes ||
      !routes_.emplace(std::pair(actor, member), record->host).second) {
    return;
  }
  send(member, PoolRoute{actor, record->host, ++serials_[member]});
}

void Home::withdraw_routes(const Address& actor) {
  auto route = routes_.lower_bound({actor, {}});
  for (; route != routes_.end() && route->first.first == actor; route = routes_.erase(route)) {
    const auto& member = route->first.second;
    send(member, PoolRoute{actor, {}, ++serials_[member]});
  }
}

bool Home::is_from_pool_of(const Record& receiver, const MessageId& message) const {
  const auto sender = senders_.find(message);
  return sender != senders_.end() && may_hold(records_.at(sender->second).host, receiver);
}

}  // namespace ferry::detail
