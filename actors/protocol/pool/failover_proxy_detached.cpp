// How a FailoverProxy runs the tasks whose homes are away, and gives them back.
#include "actors/protocol/pool/failover_proxy.hpp"

namespace ferry::detail {

void FailoverProxy::peer_up(const NodeId& peer) {
  up_.insert(peer);
  for (auto each = tasks_.lower_bound({peer, {}}); each != tasks_.end() && each->first.home == peer;
       ++each) {
    offer_to_home(each->second);
  }
}

void FailoverProxy::peer_lost(const NodeId& peer, Time now) {
  up_.erase(peer);
  std::erase_if(incoming_transfers_, [&](const auto& entry) {
    return entry.first.home == peer || entry.second.from == peer;
  });
  const bool is_welcome = names_.is_peer(peer) && names_.may_send_tasks(peer);
  std::set<Address> kept;
  for (auto next = tasks_.begin(); next != tasks_.end();) {
    auto& [actor, task] = *next++;
    if (task.transfer_to == peer && task.transfer_stage == ProxiedTask::TransferStage::offered)
      hand_over_instead(task);
    if (actor.home != peer) continue;
    if (!is_welcome || !keeps(task)) {
      erase(actor);
      continue;
    }
    kept.insert(actor);
    if (task.state == State::attached) detach(task);
    if (task.state == State::waiting) restart(task, now);
  }
  host_.evict(peer, kept);
}

void FailoverProxy::close() {
  tasks_.clear();
  incoming_transfers_.clear();
  unanswered_sends_.clear();
}

void FailoverProxy::detach(ProxiedTask& task) {
  task.state = State::detached;
  task.transfer_to = {};
  task.transfer_stage = {};
  // Its home may never have got those messages, and their replies will not come.
  task.record.lineage.has_side_effects |= task.is_in_doubt();
  task.is_stuck = task.is_in_doubt() || task.is_leaving || task.needs_home();
  host_.cut_off(task.record.actor);
  if (task.handover) return checkpoint(task);
  if (task.is_stuck || task.record.has_ended) stall(task);
}

void FailoverProxy::used_home_files(const Instance& instance, HomeFileUse use) {
  auto* task = find(instance.actor);
  const auto current = host_.instance_of(instance.actor);
  if (task == nullptr || !current || current->number != instance.number) return;
  if (use.has_written && !std::exchange(task->record.lineage.has_side_effects, true)) touch(*task);
  if (!keeps(*task)) return;
  if ((use.has_failed || use.has_lost_home) && task->state == State::attached) detach(*task);
  if (task->state != State::detached) return;
  use.has_failed || use.has_written ? stall(*task) : offer_to_home(*task);
}

void FailoverProxy::checkpoint(ProxiedTask& task) {
  const auto& record = task.record;
  task.advance();
  touch(task);
  if (task.is_stuck || !record.move_request.empty()) return stall(task);
  if (task.is_suspended || up_.contains(record.actor.home)) return rest(task);
  // The wait for a home that had gone is not what a checkpoint costs.
  host_.on(Resume{record.actor, record.epoch}, task.frozen_at);
  deliver_messages(task, task.frozen_at);
}

void FailoverProxy::deliver_messages(const ProxiedTask& task, Time now) {
  for (const auto& message : task.messages_to_come())
    host_.on(Forward{task.record.epoch, message}, now);
}

void FailoverProxy::take_over(RecoveryRecord record, Time now) {
  if (find(record.actor) != nullptr) return;
  auto& task = admit(std::move(record));
  task.state = State::waiting;
  task.is_stuck = task.needs_home() || task.record.has_ended || !task.record.move_request.empty() ||
                  task.record.crash || !names_.may_send_tasks(task.record.actor.home);
  task.is_stuck ? offer_to_home(task) : restart(task, now);
}

void FailoverProxy::restart(ProxiedTask& task, Time now) {
  if (task.is_stuck || task.is_suspended) return;
  task.state = State::detached;
  activate(task);
  host_.cut_off(task.record.actor);
  deliver_messages(task, now);
}

void FailoverProxy::suspend(const Address& actor) {
  auto* task = find(actor);
  if (task == nullptr || task->state == State::attached) return;
  task->is_suspended = true;
  if (task->state == State::detached) offer_to_home(*task);
}

void FailoverProxy::suspend_all() {
  for (auto& [actor, task] : tasks_) {
    if (!keeps(task)) continue;
    up_.erase(actor.home);
    task.is_suspended = true;
    if (task.state == State::attached) detach(task);
    offer_to_home(task);
  }
}

bool FailoverProxy::is_running_any() const {
  return std::ranges::any_of(tasks_, [&](const auto& entry) {
    return keeps(entry.second) && entry.second.state != State::waiting;
  });
}

void FailoverProxy::drop(const Address& actor) {
  const auto* task = find(actor);
  if (task != nullptr && task->state != State::attached) on(Dismiss{actor, task->record.epoch});
}

void FailoverProxy::stall(ProxiedTask& task) {
  task.is_stuck = true;
  touch(task);
  rest(task);
}

// Discards the task's instance, and with it all that the task has done since its image.
void FailoverProxy::rest(ProxiedTask& task) {
  host_.on(Dismiss{task.record.actor, task.record.epoch});
  task.answers.clear();
  if (std::exchange(task.state, State::waiting) != State::waiting) offer_to_home(task);
}

void FailoverProxy::offer_to_home(ProxiedTask& task) {
  const auto& actor = task.record.actor;
  const bool is_home_up = up_.contains(actor.home);
  if (task.state == State::detached && !task.is_starting && (is_home_up || task.is_suspended))
    host_.on(RequestHandover{actor, task.record.epoch, true});
  if (task.state != State::waiting || !is_home_up) return;

  const auto& record = task.record;
  Reconcile reconcile{actor, record.epoch, record.origin, record.lineage};
  reconcile.has_ended = record.has_ended;
  reconcile.move_request = record.move_request;
  reconcile.crash = static_cast<const std::optional<Crash>&>(record.crash);
  if (!record.has_ended && record.is_ahead && record.script.empty()) {
    auto image = std::make_shared<Image>(*record.image);
    if (auto& blocks = image->snapshot.blocks) blocks = {SavedBlocks{.dirty = blocks->dirty}};
    for (auto& message : image->mailbox) {
      if (message->id.sender != image->sender)
        message = std::make_shared<const Message>(Message{.id = message->id});
    }
    reconcile.image = std::move(image);
  }
  if (reconcile.has_ended || reconcile.image) reconcile.answers = record.answers;
  send(actor.home, std::move(reconcile));
}

std::optional<RecoveryRecord> FailoverProxy::record_of(const Address& actor) const {
  if (!tasks_.contains(actor)) return std::nullopt;
  auto copy = tasks_.at(actor);
  if (copy.handover) {
    copy.advance();
    copy.record.lineage.has_side_effects |= copy.unanswered_sends > 0;
  }
  copy.record.lineage.has_side_effects |= !copy.unconfirmed.empty();
  copy.record.messages = copy.messages_to_come();
  return std::move(copy.record);
}

std::optional<FailoverProxy::State> FailoverProxy::state_of(const Address& actor) const {
  const auto found = tasks_.find(actor);
  return found != tasks_.end() ? std::optional(found->second.state) : std::nullopt;
}

bool FailoverProxy::is_own(const Address& actor, const MessageId& message) const {
  const auto found = tasks_.find(actor);
  return found != tasks_.end() && found->second.record.image->sender == message.sender &&
         !unanswered_sends_.contains(message);
}

std::vector<Placement> FailoverProxy::waiting() const {
  std::vector<Placement> placements;
  for (const auto& [actor, task] : tasks_) {
    if (task.state != State::waiting) continue;
    placements.push_back({.actor = actor,
                          .type = task.record.image->snapshot.type,
                          .host = self_,
                          .epoch = task.record.epoch,
                          .is_detached = true});
  }
  return placements;
}

}  // namespace ferry::detail
