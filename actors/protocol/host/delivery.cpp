// How a Host gives its actors their messages, tells their homes of each turn, and replays turns.
#include <fmt/core.h>

#include <algorithm>

#include "actors/base/limits.hpp"
#include "actors/protocol/host/host.hpp"

namespace ferry::detail {
namespace {

bool asks_where(const Delivery& delivery) {
  return delivery.message->handler == where_handler && delivery.message->arguments.bytes.empty();
}

Reply reply_to(const Message& message, Result<Payload>&& result) {
  return result ? Reply{message.to, message.id, std::nullopt, std::move(*result)}
                : failure_of(message, result.error());
}

}  // namespace

bool Host::accept(const MessagePtr& message, Time now) {
  auto* resident = find(message->to);
  if (resident == nullptr || is_served_by_home(message->handler)) return false;
  // A replay makes an actor's messages to itself again, and an image holds those that wait.
  const bool is_own = message->id.sender == resident->sequencer.sender();
  const bool may_take = is_own ? resident->phase != Phase::frozen
                               : resident->phase == Phase::running && !resident->is_recorded();
  if (may_take) take(*resident, {message, false}, now);
  return may_take;
}

void Host::on(const Forward& forward, Time now) {
  auto* resident = find(forward.message->to);
  // What is dropped here is in the home's journal, and comes again wherever the actor goes on.
  if (resident == nullptr || resident->epoch != forward.epoch || resident->phase == Phase::frozen) {
    return;
  }
  const auto& id = forward.message->id;
  const auto is_it = [&](const Delivery& delivery) { return delivery.message->id == id; };
  if (resident->inbox.has_passed(id) && (std::ranges::any_of(resident->mailbox, is_it) ||
                                         std::ranges::any_of(resident->postponed, is_it))) {
    return;
  }
  take(*resident,
       {.message = forward.message, .via_home = true, .disk_version = forward.disk_version}, now);
}

void Host::on(const Cancel& cancel) {
  const auto* resident = find(cancel.actor);
  if (resident == nullptr || resident->epoch != cancel.epoch) return;
  const auto is_it = [&](const Delivery& delivery) { return delivery.message->id == cancel.id; };
  if (std::ranges::any_of(resident->mailbox, is_it)) {
    effects_.emplace_back(effect::Interrupt{resident->instance, cancel.id});
  }
}

void Host::take(Resident& resident, Delivery delivery, Time now) {
  // Its sender gave it up at a loss and went on. Unanswered, it would stay in the home's journal.
  if (resident.inbox.has_passed(delivery.message->id)) {
    const Error error(Errc::unreachable, "a later message of the sender overtook this one");
    return answer(resident, delivery, failure_of(*delivery.message, error));
  }
  for (auto& ready : resident.inbox.offer(std::move(delivery), now)) {
    // If a handler has asked for a move, the message follows the actor and its new host answers.
    const bool is_leaving = resident.move_request && !resident.move_request->empty();
    if (asks_where(ready) && !is_leaving && resident.phase != Phase::starting) {
      const auto due = now + limits::wait_before_where;
      resident.where_requests.push_back({std::move(ready), resident.mailbox.size(), due});
      if (!resident.mailbox.empty()) due_.emplace(due, resident.instance.actor);
      answer_due_wheres(resident, now);
      continue;
    }
    if (resident.phase == Phase::running) {
      effects_.emplace_back(
          effect::Deliver{resident.instance, ready.message, Skip::no, ready.disk_version});
    }
    resident.mailbox.push_back(std::move(ready));
  }
  if (resident.inbox.has_early()) {
    early_messages_due_ = std::min(early_messages_due_, now + limits::wait_for_earlier_message);
  }
}

void Host::answer_where(const Resident& resident, const Delivery& delivery) {
  const auto& message = *delivery.message;
  answer(resident, delivery, {message.to, message.id, std::nullopt, {resident.host_name, {}}});
}

void Host::answer_due_wheres(Resident& resident, Time now) {
  resident.where_requests.remove_if([&](const WhereRequest& request) {
    if (request.ahead > 0 && request.due > now) return false;
    answer_where(resident, request.delivery);
    return true;
  });
}

void Host::queue_wheres(Resident& resident) {
  for (auto& request : std::exchange(resident.where_requests, {}))
    resident.mailbox.push_back(std::move(request.delivery));
}

void Host::answer_queued_wheres(Resident& resident) {
  for (const auto& delivery : resident.mailbox) {
    if (asks_where(delivery)) answer_where(resident, delivery);
  }
  resident.mailbox.remove_if(asks_where);
}

void Host::deliver_all(const Resident& resident) {
  for (const auto& delivery : resident.mailbox) {
    effects_.emplace_back(
        effect::Deliver{resident.instance, delivery.message, Skip::no, delivery.disk_version});
  }
}

TurnStart Host::begin(const Instance& instance, std::uint64_t timer, Skip skip) {
  auto* resident = find(instance);
  if (resident == nullptr || !resident->is_recorded()) return {};
  TurnStart start{{Turn::Kind::timer, {{}, timer}, skip}};
  auto& turn = start.turn;
  if (timer == 0 && resident->is_stepping) {
    turn.kind = Turn::Kind::step;
    turn.id.number = ++resident->own_turns;
  } else if (timer == 0) {
    const auto& delivery = resident->mailbox.front();
    turn.kind = delivery.via_home ? Turn::Kind::message : Turn::Kind::own_message;
    turn.id = delivery.via_home ? delivery.message->id : MessageId{{}, ++resident->own_turns};
  }
  if (resident->given_up) {
    for (const auto& crash : *resident->given_up) {
      if (!crash.turn || !crash.turn->is(turn)) continue;
      turn.skip = Skip::crashed;
      start.failure = Error(Errc::crashed, crash.cause);
    }
  }
  if (resident->phase == Phase::replaying) return start;
  resident->has_live_turn = true;
  resident->unreported_turns.push_back(turn);
  // At home the journal must know which turn was running, in case it ends the process. Elsewhere
  // turns wait for something that depends on them, so that timers do not keep the radio awake.
  if (instance.actor.home == self_ ||
      resident->unreported_turns.size() >= limits::unreported_turns) {
    report_turns(*resident, true);
  }
  return start;
}

void Host::handled(const Instance& instance, Result<Payload> result, Time now) {
  auto* resident = find(instance);
  if (resident == nullptr) return;
  const auto delivery = std::move(resident->mailbox.front());
  resident->mailbox.pop_front();
  end_turn(*resident, now);
  std::optional<std::vector<Turn>> turns;
  if (delivery.via_home && resident->is_recorded() && resident->script.empty() &&
      instance.actor.home != self_) {
    turns = std::exchange(resident->unreported_turns, {});
  }
  answer(*resident, delivery, reply_to(*delivery.message, std::move(result)), std::move(turns));
  end_call(*resident, now);
}

bool Host::stepped(const Instance& instance, Time now) {
  auto* resident = find(instance);
  if (resident == nullptr) return false;
  end_turn(*resident, now);
  set_stepping(*resident, true);
  if (resident->phase != Phase::replaying) return true;
  replay_next(*resident);
  return false;
}

void Host::end_call(Resident& resident, Time now) {
  set_stepping(resident, false);
  for (auto& request : resident.where_requests) --request.ahead;
  answer_due_wheres(resident, now);
  if (resident.phase == Phase::replaying) replay_next(resident);
}

void Host::set_stepping(Resident& resident, bool is_stepping) {
  if (std::exchange(resident.is_stepping, is_stepping) != is_stepping)
    tell_home(resident, Stepping{resident.instance.actor, resident.epoch, is_stepping});
}

void Host::postpone(const Instance& instance, const MessageId& message, Time now) {
  auto* resident = find(instance);
  if (resident == nullptr) return;
  auto& mailbox = resident->mailbox;
  if (mailbox.empty() || mailbox.front().message->id != message) return;
  resident->postponed.splice(resident->postponed.end(), mailbox, mailbox.begin());
  end_turn(*resident, now);
  end_call(*resident, now);
}

void Host::answer_postponed(const Instance& instance, const MessageId& message,
                            Result<Payload> result, Time now) {
  auto* resident = find(instance);
  if (resident == nullptr) return;
  if (is_system_type(resident->type)) postpone(instance, message, now);
  const auto found = std::ranges::find_if(
      resident->postponed, [&](const Delivery& each) { return each.message->id == message; });
  if (found == resident->postponed.end()) return;
  report_turns(instance.actor);
  answer(*resident, *found, reply_to(*found->message, std::move(result)));
  resident->postponed.erase(found);
}

void Host::fired(const Instance& instance, Time now) {
  auto* resident = find(instance);
  if (resident == nullptr) return;
  end_turn(*resident, now);
  if (resident->phase == Phase::replaying) replay_next(*resident);
}

void Host::end_turn(Resident& resident, Time now) {
  if (!resident.is_recorded() || !resident.script.empty()) return;
  if (resident.instance.actor.home == self_) report_turns(resident, false);
  if (resident.checkpoint_at != never || resident.checkpoint_interval <= Duration::zero()) return;
  set_checkpoint(resident, now + std::max(resident.checkpoint_interval,
                                          limits::pauses_per_checkpoint_interval * resident.pause));
}

void Host::report_turns(Resident& resident, bool running) {
  tell_home(resident, Progress{resident.instance.actor, resident.epoch,
                               std::exchange(resident.unreported_turns, {}), running});
}

void Host::report_turns(const Address& actor) {
  if (auto* resident = find(actor); resident != nullptr && !resident->unreported_turns.empty())
    report_turns(*resident, false);
}

bool Host::is_recorded(const Instance& instance) const {
  return residents_.at(instance.actor).is_recorded();
}

void Host::send_by_home(const Instance& instance, MessagePtr message, std::uint64_t after) {
  auto& resident = *find(instance);
  if (!resident.unreported_turns.empty()) report_turns(resident, true);
  const bool is_direct = may_send_directly(resident, *message);
  tell_home(resident,
            Outgoing{instance.actor, resident.epoch, std::move(message), is_direct, after});
}

// A turn that cannot be found, because a handler went another way this time, is left out.
void Host::replay_next(Resident& resident) {
  auto& mailbox = resident.mailbox;
  while (!resident.script.empty()) {
    const auto turn = resident.script.front();
    const bool is_step = turn.kind == Turn::Kind::step;
    // A call that needs more steps this time takes them before the script goes on.
    if (is_step || !resident.is_stepping) resident.script.pop_front();
    if (resident.is_stepping) {
      return effects_.push_back(effect::Deliver{resident.instance, mailbox.front().message,
                                                is_step ? turn.skip : Skip::no});
    }
    if (is_step) continue;
    if (turn.kind == Turn::Kind::timer) {
      return effects_.push_back(effect::Fire{resident.instance, turn.id.number, turn.skip});
    }
    const auto found = std::ranges::find_if(mailbox, [&](const Delivery& delivery) {
      return turn.kind == Turn::Kind::message ? delivery.message->id == turn.id
                                              : !delivery.via_home;
    });
    if (found == mailbox.end()) continue;
    mailbox.splice(mailbox.begin(), mailbox, found);
    return effects_.push_back(effect::Deliver{resident.instance, found->message, turn.skip});
  }

  resident.phase = Phase::running;
  if (const auto stays = std::exchange(resident.pending_request_stays, {});
      stays || resident.move_request) {
    freeze(resident, resident.move_request ? resident.move_request->empty() : *stays);
  } else {
    deliver_all(resident);
  }
  effects_.emplace_back(effect::GoLive{resident.instance});
}

void Host::answer(const Resident& resident, const Delivery& delivery, Reply reply,
                  std::optional<std::vector<Turn>> turns) {
  if (delivery.via_home) {
    const auto caller = delivery.caller ? std::optional(*delivery.caller) : std::nullopt;
    return tell_home(resident, Answer{resident.epoch, std::move(reply), std::move(turns), caller});
  }
  if (delivery.carried && reply.error) {
    effects_.emplace_back(
        effect::Warn{fmt::format("{} of actor {} failed: {}", delivery.message->handler,
                                 short_name(reply.actor), reply.error->what())});
  }
  effects_.emplace_back(effect::Send{self_, std::move(reply)});
}

void Host::tick(Time now) {
  while (!due_.empty() && due_.begin()->first <= now) {
    auto* resident = find(due_.extract(due_.begin()).value().second);
    if (resident == nullptr) continue;
    answer_due_wheres(*resident, now);
    if (resident->checkpoint_at > now) continue;
    set_checkpoint(*resident, never);
    freeze(*resident, true);
  }
  if (now < early_messages_due_) return;
  early_messages_due_ = never;
  for (auto& [actor, resident] : residents_) {
    for (const auto& early : resident.inbox.drop_early(now - limits::wait_for_earlier_message)) {
      const Error error(Errc::unreachable, "the sender's message before this one was lost");
      answer(resident, early, failure_of(*early.message, error));
    }
    if (resident.inbox.has_early()) early_messages_due_ = now + limits::wait_for_earlier_message;
  }
}

Time Host::deadline() const {
  return std::min(early_messages_due_, due_.empty() ? never : due_.begin()->first);
}

}  // namespace ferry::detail
