// How a Home passes messages to its actors, and their answers back.
#include <fmt/core.h>

#include <algorithm>

#include "actors/base/limits.hpp"
#include "actors/protocol/home/home.hpp"

namespace ferry::detail {

void Home::adopt(const Address& actor, const std::string& type, const ActorSettings& settings) {
  add({.actor = actor, .type = type, .settings = settings, .host = self_});
}

Home::Record& Home::add(const TaskHeader& header) {
  if (!header.settings.name.empty()) by_name_[header.settings.name] = header.actor;
  if (header.settings.tenant) ++tenants_[device_key(*header.settings.tenant)];
  if (!is_system_type(header.type)) ++tasks_;
  return records_.emplace(header.actor, Record{header}).first->second;
}

NodeId Home::tenant_of(const Address& actor) const {
  const auto found = records_.find(actor);
  return found != records_.end() ? found->second.settings.tenant.value_or(NodeId()) : NodeId();
}

bool Home::has_remote_origin(const Address& actor) const {
  const auto found = records_.find(actor);
  return found != records_.end() ? found->second.settings.has_remote_ancestor.value_or(false)
                                 : actor.home != self_;
}

std::size_t Home::actors_for(const NodeId& tenant) const {
  const auto found = tenants_.find(device_key(tenant));
  return found != tenants_.end() ? found->second : 0;
}

Address Home::named(const std::string& name) const {
  const auto found = by_name_.find(name);
  return found != by_name_.end() ? found->second : Address();
}

Home::Record* Home::find(const Address& actor) {
  const auto found = records_.find(actor);
  return found != records_.end() ? &found->second : nullptr;
}

// The one check behind "a stale epoch can change nothing".
Home::Record* Home::current(const NodeId& peer, const Address& actor, Epoch epoch) {
  auto* record = find(actor);
  if (record != nullptr && record->host == peer && record->epoch == epoch) return record;
  send(peer, Dismiss{actor, epoch});
  return nullptr;
}

void Home::on(const NodeId& peer, const SendMessage& sent) {
  const auto* own = peer == self_ ? sent_by_own_task(sent.message->id) : nullptr;
  receive(
      {.message = sent.message, .reply_to = peer, .is_direct = own != nullptr && own->is_direct});
}

void Home::receive(const Received& received) {
  const auto& message = *received.message;
  auto* record = find(message.to);
  if (record == nullptr) return send(received.reply_to, reply_for_ended(message));
  if (const auto refusal = refusal_of(*record, received)) {
    return send(received.reply_to, failure_of(message, *refusal));
  }
  if (const auto refusal = refusal_by_service(*record, received)) {
    // The sender's next message may be allowed, and would wait for this one.
    if (message.handler == stop_handler && !record->journal.has_incoming(message.id))
      return admit(*record, {refused(message, *refusal), received.reply_to});
    return send(received.reply_to, failure_of(message, *refusal));
  }
  if (is_served_by_home(message.handler)) return serve(*record, received);
  // After a restart, senders send again what they have no reply to.
  if (record->journal.incoming(message.id) != nullptr) return;

  admit(*record, received);
  if (message.handler != stop_handler) return;
  if (record->phase == Phase::searching) effects_.emplace_back(effect::FindMissingTasks{});
  if (record->phase == Phase::asleep || record->phase == Phase::awaiting_host) erase(*record, {});
}

void Home::admit(Record& record, const Received& received) {
  const bool may_refuse = write(record, received) && received.may_be_refused();
  record.journal.incoming(received.message->id)->is_held = true;
  if (!routes_.empty() && !is_from_pool_of(record, received.message->id))
    withdraw_routes(record.actor);
  after_journal(record, [this, id = received.message->id, may_refuse](
                            Record& task, const std::optional<Error>& failure) {
    auto* message = task.journal.incoming(id);
    if (message == nullptr) return;
    message->is_held = false;
    if (failure && may_refuse) message->message = refused(*message->message, *failure);
    if (task.has_host() && message->taken_in != task.epoch) forward(task, *message);
  });
}

Reply Home::reply_for_ended(const Message& message) const {
  const auto lost = std::ranges::find(lost_, message.to, &std::pair<Address, Error>::first);
  if (lost != lost_.end()) return failure_of(message, lost->second);
  return message.handler == watch_handler ? Reply{message.to, message.id}
                                          : failure_of(message, gone(message.to));
}

std::optional<Error> Home::refusal_of(const Record& record, const Received& received) {
  const auto& message = *received.message;
  if (message.handler == stop_handler && record.phase == Phase::asleep) return std::nullopt;
  if (message.handler == kill_handler &&
      (!record.kill_requests || record.kill_requests->size() < limits::queued_moves))
    return std::nullopt;
  if (record.awaits_disk && (message.handler == stop_handler || message.handler == watch_handler ||
                             record.journal.has_incoming(message.id))) {
    return std::nullopt;
  }
  if (record.stop_cause) return *record.stop_cause;
  if (record.journal.unanswered() + record.watchers.size() >= limits::mailbox_messages ||
      record.moves.size() >= limits::queued_moves) {
    return Error(Errc::limit,
                 fmt::format("the mailbox of actor {} is full", short_name(message.to)));
  }
  const bool relieves = is_served_by_home(message.handler) || message.handler == stop_handler;
  if (record.journal.bytes() >= limits::most_journal_bytes && !relieves) {
    return Error(Errc::limit, fmt::format("the journal of actor {} is full (it needs a checkpoint)",
                                          short_name(message.to)));
  }
  return std::nullopt;
}

std::optional<Error> Home::refusal_by_service(const Record& record,
                                              const Received& received) const {
  const auto& name = record.settings.name;
  const auto& peer = received.reply_to;
  if (!name.starts_with(service_prefix) || (same_device(peer, self_) && !names_.is_worker(peer)))
    return std::nullopt;
  const auto service = name.substr(service_prefix.size());
  if (!names_.may_use_service(peer, service))
    return no_right_to_service(service, names_.name_of(peer));
  const auto& handler = received.message->handler;
  if (is_for_handler(*received.message) || handler == where_handler || handler == flush_handler ||
      handler == cancel_handler || handler == watch_handler || handler == checkpoint_handler) {
    return std::nullopt;
  }
  return Error(Errc::denied, fmt::format("only its own node can stop or move the service {} (run "
                                         "ferry stop or ferry move there)",
                                         service));
}

void Home::serve(Record& record, const Received& request) {
  const auto& message = *request.message;
  const auto& argument = message.arguments.bytes;
  if (message.handler == watch_handler) return record.watchers.push_back(request);
  if (message.handler == cancel_handler) {
    const auto id = decode<MessageId>(argument).value_or(MessageId());
    if (auto* cancelled = record.journal.incoming(id)) cancelled->cancelled = true;
    if (record.has_host()) send(record.host, Cancel{record.actor, record.epoch, id});
    if (record.phase == Phase::searching) {
      for (const auto& peer : up_) pass_on_cancels(record, peer);
    }
    return send(request.reply_to, Reply{message.to, message.id});
  }

  const bool is_task = !is_system_type(record.type);
  if (message.handler == kill_handler && is_task) {
    record.kill_requests.or_default().push_back(request);
    return kill_if_asked(message.to);
  }
  if (message.handler == move_handler && argument == auto_name && is_task &&
      !record.settings.tenant) {
    effects_.emplace_back(effect::AutoPlace{record.actor, request});
  } else if (message.handler == shift_handler && is_task) {
    const effect::AutoPlace place{record.actor, request, true};
    request.reply_to == record.host ? effects_.push_back(place) : placed(place, std::nullopt);
  } else if (message.handler == move_handler ||
             (message.handler == place_handler && request.reply_to == self_)) {
    record.is_auto_placed = message.handler == place_handler;
    set_stepping(record, record.is_stepping);
    record.moves.push_back({.name = argument, .request = request});
  } else if (message.handler == evict_handler && record.settings.may_resume_at_home()) {
    record.moves.push_back({.name = std::string(home_name), .request = request});
  } else if ((message.handler == checkpoint_handler || message.handler == evict_handler) &&
             is_task) {
    record.moves.push_back({.kind = Move::Kind::checkpoint, .request = request});
  } else if (message.handler == park_handler && is_task && request.reply_to == self_) {
    record.moves.push_back({.kind = Move::Kind::park, .request = request});
  } else {
    send(request.reply_to, failure_of(message, {Errc::denied, "that actor takes no such message"}));
  }
  if (record.phase == Phase::searching) effects_.emplace_back(effect::FindMissingTasks{});
  record.phase == Phase::awaiting_host ? resume_remotely(record) : start_next_move(record);
}

bool Home::write(Record& record, JournalEntry entry) {
  const bool has_journal = record.is_recorded() || record.phase == Phase::saving;
  if (!has_journal || record.phase == Phase::erasing) {
    record.journal.keep(entry);
    return false;
  }
  const auto position = record.journal.add(entry);
  effects_.emplace_back(effect::Append{record.actor, position, std::move(entry)});

  // If the checkpoint fails, the next try waits for as much again.
  if (record.journal.bytes() < record.checkpoint_at_bytes + limits::journal_bytes) return true;
  record.checkpoint_at_bytes = record.journal.bytes();
  record.moves.push_back({.kind = Move::Kind::checkpoint});
  start_next_move(record);
  return true;
}

void Home::journalled(const Address& actor, std::uint64_t end,
                      const std::optional<Error>& failure) {
  // An action may end the actor, so it is looked up for each.
  while (auto* record = find(actor)) {
    record->journalled = end;
    if (record->held.empty() || record->held.front().journal_end > end) return;
    const auto action = std::move(record->held.front().action);
    record->held.pop_front();
    action(*record, failure);
  }
}

void Home::forward(const Record& record, const Journal::Incoming& message, bool replays) {
  if (message.is_held) return;
  const bool is_counted = record.host != self_ && record.is_recorded();
  send(record.host, Forward{.epoch = record.epoch,
                            .message = message.message,
                            .serial = is_counted ? ++serials_[record.host] : 0});
  // A replay must take the turns that the message has had.
  if (message.cancelled && !(message.begun && replays)) {
    send(record.host, Cancel{record.actor, record.epoch, message.message->id});
  }
}

void Home::on(const NodeId& peer, Answer answer) {
  auto* record = current(peer, answer.reply.actor, answer.epoch);
  if (record == nullptr) return;
  if (answer.turns) write(*record, Turns{std::move(*answer.turns), false});
  take_answer(*record, std::move(answer.reply));
}

void Home::take_answer(Record& record, Reply answer) {
  auto* message = record.journal.incoming(answer.id);
  if (message == nullptr || message->answered || answer.actor != record.actor) return;
  // Whoever stops an actor hears of it once nothing can bring it back.
  if (message->message->handler == stop_handler && !answer.error) return;
  if (record.is_recorded() && (message->message->handler == where_handler ||
                               (record.image && record.image->has_begun(answer.id)))) {
    record.journal.retain(*message);
  }
  if (answer.error && answer.id.sender == notice_sender_of(record.actor)) {
    effects_.emplace_back(
        effect::Warn{fmt::format("{} of actor {} failed: {}", message->message->handler,
                                 short_name(record.actor), answer.error->what())});
  }
  const auto caller = message->reply_to;
  if (auto* sent = message->is_direct ? sent_by_own_task(answer.id) : nullptr)
    sent->answered_in = record.epoch;
  // Crashes outside the handlers count against a task only while it gets nothing done.
  if (record.crashes)
    std::erase_if(*record.crashes, [](const Crash& crash) { return !crash.turn; });
  record.journal.answered(*message);
  // The answer stands even if its turn could not be written: the message is on disk for a replay.
  send_after_journal(record, caller, std::move(answer));
}

void Home::on(const NodeId& peer, Progress progress) {
  if (auto* record = current(peer, progress.actor, progress.epoch)) {
    write(*record, Turns{std::move(progress.turns), progress.running});
  }
}

void Home::on(const NodeId& peer, const Measured& measured) {
  if (auto* record = current(peer, measured.actor, measured.epoch)) {
    record->is_measured = true;
    effects_.emplace_back(effect::ReportUsage{record->actor, peer, measured.usage});
  }
}

void Home::on(const NodeId& peer, const Stepping& stepping) {
  if (auto* record = current(peer, stepping.actor, stepping.epoch))
    set_stepping(*record, stepping.is_stepping);
}

void Home::set_stepping(Record& record, bool is_stepping) {
  record.is_stepping = is_stepping;
  if (is_stepping && record.is_auto_placed)
    effects_.emplace_back(effect::WatchPlacement{record.actor});
}

void Home::on(const NodeId& peer, Printed printed) {
  if (offered_to_.contains(peer))
    effects_.emplace_back(effect::Print{peer, printed.is_error_stream, std::move(printed.lines)});
}

void Home::fail_messages(Record& record, const Error& cause) {
  for (const auto* message : record.journal.incoming()) {
    if (message->answered) continue;
    const bool has_stopped_as_asked =
        message->message->handler == stop_handler && !record.stop_cause;
    send(message->reply_to, has_stopped_as_asked ? Reply{record.actor, message->message->id}
                                                 : failure_of(*message->message, cause));
  }
  fail_moves(record, cause);
  for (const auto& watch : std::exchange(record.watchers, {})) {
    send(watch.reply_to, Reply{record.actor, watch.message->id, record.stop_cause.copy(), {}});
  }
}

void Home::fail_moves(Record& record, const Error& cause) {
  for (const auto& move : std::exchange(record.moves, {})) {
    if (move.request) report(record, move, cause);
  }
}

void Home::send_after_journal(Record& record, const NodeId& peer, Frame frame) {
  after_journal(record, [this, peer, frame = std::move(frame)](Record&, const auto&) mutable {
    send(peer, std::move(frame));
  });
}

void Home::send(const NodeId& peer, Frame frame) {
  effects_.emplace_back(effect::Send{peer, std::move(frame)});
}

}  // namespace ferry::detail
