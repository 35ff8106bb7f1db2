// How a FailoverProxy follows the tasks whose homes are there, and passes them to its co-members.
#include "actors/protocol/pool/failover_proxy.hpp"
#include "actors/base/limits.hpp"

namespace ferry::detail {

ProxiedTask* FailoverProxy::find(const Address& actor) {
  const auto found = tasks_.find(actor);
  return found != tasks_.end() ? &found->second : nullptr;
}

void FailoverProxy::on(const Offer& offer) {
  const auto& actor = offer.actor;
  if (const auto* earlier = find(actor)) {
    if (earlier->record.epoch >= offer.epoch) return;
    on(Dismiss{actor, earlier->record.epoch});
  }
  const bool is_task = !is_system_type(offer.image->snapshot.type);
  if (const auto admitted = is_task ? admits_task(actor) : tenants_.admits(actor); !admitted)
    return send(actor.home, OfferResult{actor, offer.epoch, admitted.error()});
  const bool is_detached = offer.is_detached && actor.home != self_ && tenants_.keeps_task(true);
  if (!is_task || (!tenants_.is_device(actor.home) && !is_detached)) return host_.on(offer);
  activate(admit({.actor = actor,
                  .epoch = offer.epoch,
                  .origin = self_,
                  .host_name = offer.host_name,
                  .checkpoint_interval = offer.checkpoint_interval,
                  .image = offer.image,
                  .script = offer.script,
                  .lineage = {.turns = offer.script.size()},
                  .program = {offer.program},
                  .given_up = {offer.given_up},
                  .is_detached = is_detached ? Later<bool>{true} : Later<bool>()}));
}

Result<> FailoverProxy::admits_task(const Address& actor) const {
  if (actor.home == self_ || names_.may_send_tasks(actor.home)) return tenants_.admits(actor);
  return fail(Errc::denied,
              "this device may not run actors there (run ferry allow NAME code there)");
}

ProxiedTask& FailoverProxy::admit(RecoveryRecord record) {
  const auto actor = record.actor;
  incoming_transfers_.erase(actor);
  auto& task = tasks_[actor] = {.record = std::move(record)};
  for (const auto& message : task.record.image->mailbox) {
    if (message->id.sender != task.record.image->sender) task.keep(message);
  }
  for (const auto& message : std::exchange(task.record.messages, {})) task.keep(message);
  touch(task);
  return task;
}

void FailoverProxy::activate(ProxiedTask& task) {
  const auto& record = task.record;
  task.root = record.image->snapshot.layers;
  task.home_has_root = !record.is_ahead;
  task.is_starting = true;
  const bool is_cut_off = task.state != State::attached;
  const auto image = task.image_with([&](SavedBlocks& blocks) { blocks.is_cut_off = is_cut_off; });
  host_.on(Offer{record.actor, record.epoch, record.host_name, image, record.checkpoint_interval,
                 record.script, record.program.value_or(Secret()),
                 record.given_up.value_or(std::vector<Crash>())});
}

void FailoverProxy::on(const Forward& forward, Time now) {
  if (auto* task = find(forward.message->to)) {
    if (task->state != State::attached || task->record.epoch != forward.epoch) return;
    task->keep(forward.message);
    grow(*task, forward.message->arguments.bytes.size());
  }
  host_.on(forward, now);
}

void FailoverProxy::on(const RequestHandover& request) {
  if (auto* task = find(request.actor)) {
    if (task->state != State::attached || task->record.epoch != request.epoch) return;
    task->is_leaving = !request.stays;
    const auto to = request.transfer_to.value_or(NodeId());
    if (!task->handover) task->transfer_to = names_.is_co_member(to) ? to : NodeId();
  }
  host_.on(request);
}

void FailoverProxy::on(const Resume& resume, Time now) {
  if (auto* task = find(resume.actor)) {
    if (task->state != State::attached || !task->handover) return;
    auto& record = task->record;
    if (resume.epoch != record.epoch) {
      task->advance();
      record.image = task->image_with([](SavedBlocks& blocks) { blocks.is_committed = true; });
      task->root = record.image->snapshot.layers;
      task->home_has_root = true;
      record.epoch = resume.epoch;
      record.is_ahead = false;
      record.move_request.clear();
      record.answers.clear();
      record.lineage = {};
      task->unconfirmed.clear();
      for (const auto& [id, arrival] : task->messages)
        record.lineage.has_exchanged_messages |= Sequencer::is_of_recorded_task(id);
    }
    record.lineage.mark = 0;
    task->handover.reset();
    task->handed_over = nullptr;
    task->transfer_to = {};
    task->transfer_stage = {};
    task->is_leaving = false;
    touch(*task);
  }
  host_.on(resume, now);
}

void FailoverProxy::on(const Dismiss& dismiss) {
  if (const auto* task = find(dismiss.actor);
      task != nullptr && task->record.epoch <= dismiss.epoch)
    erase(dismiss.actor);
  host_.on(dismiss);
}

void FailoverProxy::on(const Cancel& cancel) {
  // The home may have taken a checkpoint that a detached task never heard of.
  const auto* task = find(cancel.actor);
  const bool is_detached = task != nullptr && task->state == State::detached;
  host_.on(is_detached ? Cancel{cancel.actor, task->record.epoch, cancel.id} : cancel);
}

void FailoverProxy::on(const OutgoingReply& returned) {
  const auto sender = unanswered_sends_.extract(returned.reply.id);
  if (auto* task = sender ? find(sender.mapped()) : nullptr) --task->unanswered_sends;
}

void FailoverProxy::on(const DirectConfirmed& confirmed) {
  auto* task = find(confirmed.actor);
  if (task != nullptr && task->unconfirmed.erase(confirmed.id) > 0 && task->unconfirmed.empty())
    touch(*task);
  host_.on(confirmed);
}

bool FailoverProxy::lets_pass(effect::Send& send, Time now) {
  if (tasks_.empty()) return true;
  auto* task = find(hosted_actor_of(send.frame));
  if (task == nullptr) return true;
  const bool is_attached = task->state == State::attached;
  const auto cases = Overloaded{
      [&](Handover& handover) { return lets_pass(*task, handover, now); },
      [&](const Outgoing& outgoing) { return lets_pass(*task, outgoing); },
      [&](const TookDirectly& taken) { return lets_pass(*task, taken); },
      [&](const OfferResult& result) { return lets_pass(*task, result); },
      [&](const Crashed& crashed) { return lets_pass(*task, crashed, now); },
      [&](const Ended&) {
        if (!keeps(*task)) {
          erase(task->record.actor);
          return true;
        }
        auto& record = task->record;
        std::ranges::move(std::exchange(task->answers, {}), std::back_inserter(record.answers));
        record.lineage.has_side_effects |= task->is_in_doubt();
        record.has_ended = true;
        is_attached ? touch(*task) : stall(*task);
        return is_attached;
      },
      [&](const auto& other) {
        if constexpr (requires { note(*task, other); }) note(*task, other);
        return is_attached;
      }};
  return std::visit(cases, send.frame);
}

void FailoverProxy::note(ProxiedTask& task, const Answer& answer) {
  if (answer.turns) note(task, *answer.turns);
  if (!keeps(task)) return void(task.messages.erase(answer.reply.id));
  task.answers.push_back(answer.reply);
  grow(task, answer.reply.result.bytes.size());
}

void FailoverProxy::note(ProxiedTask& task, const Progress& progress) {
  note(task, progress.turns);
}

void FailoverProxy::note(ProxiedTask& task, const std::vector<Turn>& turns) {
  if (task.state != State::attached) return;
  task.record.lineage.turns += turns.size();
  if (!keeps(task)) return;
  std::ranges::copy(turns, std::back_inserter(task.record.script));
  grow(task, 0);
}

bool FailoverProxy::lets_pass(ProxiedTask& task, const Outgoing& outgoing) {
  if (task.state != State::attached) {
    stall(task);
    send(self_,
         OutgoingReply{failure_of(*outgoing.message, {Errc::unreachable, "its home is away"})});
    return false;
  }
  task.record.lineage.has_exchanged_messages = true;
  unanswered_sends_[outgoing.message->id] = outgoing.actor;
  ++task.unanswered_sends;
  return true;
}

bool FailoverProxy::lets_pass(ProxiedTask& task, const TookDirectly& taken) {
  if (task.state != State::attached) {
    stall(task);
    return false;
  }
  task.unconfirmed.insert(taken.id);
  if (!taken.message) return true;
  task.keep(*taken.message);
  grow(task, (*taken.message)->arguments.bytes.size());
  return true;
}

bool FailoverProxy::lets_pass(ProxiedTask& task, const OfferResult& result) {
  if (result.epoch != task.record.epoch) return true;
  task.is_starting = false;
  if (task.state != State::attached) {
    result.refusal ? stall(task) : offer_to_home(task);
    return false;
  }
  if (result.refusal) erase(result.actor);
  return true;
}

bool FailoverProxy::lets_pass(ProxiedTask& task, const Crashed& crashed, Time now) {
  if (task.state == State::attached) {
    erase(crashed.actor);
    return true;
  }
  // Only the home knows how often the turn may be tried.
  if (crashed.crash) task.record.crash = {crashed.crash};
  task.handover.reset();
  crashed.crash ? stall(task) : rest(task);
  if (!up_.contains(crashed.actor.home)) restart(task, now);
  return false;
}

bool FailoverProxy::lets_pass(ProxiedTask& task, Handover& handover, Time now) {
  const bool is_attached = task.state == State::attached;
  if (!handover.image) {
    task.transfer_to = {};
    task.is_leaving = false;
    if (!is_attached && (task.is_suspended || up_.contains(handover.actor.home))) stall(task);
    return is_attached;
  }
  if (!task.handover) {
    task.handover = handover;
    task.handed_over = task.completed(**handover.image);
    task.frozen_at = now;
  }
  if (!is_attached || (task.transfer_to && handover.move_request.value_or("").empty())) {
    is_attached ? transfer(task) : checkpoint(task);
    return false;
  }

  auto image = std::make_shared<Image>(**handover.image);
  if (!task.home_has_root) image->snapshot = task.handed_over->snapshot;
  image->snapshot.blocks.reset();
  auto& lineage = task.record.lineage;
  image->mark = {lineage.mark = ++lineage.marks};
  handover.image = std::move(image);
  touch(task);
  return true;
}

// The home takes no checkpoint of a task that is passed on, so its journal must have every turn.
void FailoverProxy::transfer(ProxiedTask& task) {
  const auto& actor = task.record.actor;
  if (std::exchange(task.transfer_stage, ProxiedTask::TransferStage::has_reported_turns) ==
      ProxiedTask::TransferStage::not_yet) {
    host_.report_turns(actor);
    return send(actor.home, *task.handover);
  }
  task.transfer_stage = ProxiedTask::TransferStage::offered;
  auto record = task.record;
  record.image = task.handed_over;
  record.is_ahead = true;
  record.script.clear();
  record.answers.clear();
  send(task.transfer_to, TaskTransfer{std::move(record)});
}

void FailoverProxy::on(const NodeId& co_member, TaskTransfer transfer) {
  const auto actor = transfer.record.actor;
  const auto admitted = tenants_.is_device(actor.home) && up_.contains(actor.home)
                            ? admits_task(actor)
                            : fail(Errc::unreachable, "its home is not connected");
  send(co_member, TaskTransferResult{actor, transfer.record.epoch, admitted.has_value()});
  if (admitted) incoming_transfers_[actor] = {co_member, std::move(transfer.record)};
}

void FailoverProxy::on(const NodeId& co_member, const TaskTransferResult& offered) {
  auto* task = find(offered.actor);
  if (task == nullptr || task->transfer_stage != ProxiedTask::TransferStage::offered ||
      task->transfer_to != co_member || task->record.epoch != offered.epoch) {
    return;
  }
  if (!offered.is_taken) return hand_over_instead(*task);
  task->transfer_stage = ProxiedTask::TransferStage::passed;
  send(offered.actor.home, TaskTransferred{offered.actor, offered.epoch, co_member});
}

void FailoverProxy::hand_over_instead(ProxiedTask& task) {
  task.transfer_to = {};
  task.transfer_stage = {};
  send(task.record.actor.home, *task.handover);
}

void FailoverProxy::on(const ActivateTransferred& unpack) {
  auto incoming = incoming_transfers_.extract(unpack.actor);
  on(Dismiss{unpack.actor, unpack.epoch});
  if (!incoming || incoming.mapped().record.epoch != unpack.epoch) {
    const Error refusal(Errc::unreachable, "it has lost the member that the actor comes from");
    return send(unpack.actor.home, OfferResult{unpack.actor, unpack.epoch, refusal});
  }
  auto& record = incoming.mapped().record;
  record.origin = self_;
  record.host_name = unpack.host_name;
  activate(admit(std::move(record)));
}

void FailoverProxy::grow(ProxiedTask& task, std::size_t bytes) {
  constexpr std::size_t bytes_per_entry = 128;
  if (!keeps(task) || task.state != State::attached) return;
  touch(task);
  task.bytes += bytes_per_entry + bytes;
  if (task.bytes < limits::recovery_log_bytes) return;
  task.bytes = 0;
  host_.on(RequestHandover{task.record.actor, task.record.epoch, true});
}

void FailoverProxy::touch(const ProxiedTask& task) {
  if (keeps(task)) effects_.emplace_back(effect::RecordChanged{task.record.actor});
}

void FailoverProxy::erase(const Address& actor) {
  const auto gone = actor;
  if (tasks_.at(gone).unanswered_sends > 0)
    std::erase_if(unanswered_sends_, [&](const auto& entry) { return entry.second == gone; });
  touch(tasks_.at(gone));
  tasks_.erase(gone);
}

void FailoverProxy::send(const NodeId& peer, Frame frame) {
  effects_.emplace_back(effect::Send{peer, std::move(frame)});
}

}  // namespace ferry::detail
