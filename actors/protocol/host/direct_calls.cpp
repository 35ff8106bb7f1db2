// How a Host gives its tasks the messages and replies that have not passed through their home.
#include "actors/base/limits.hpp"
#include "actors/protocol/host/host.hpp"

namespace ferry::detail {

bool Host::may_take_directly(const Resident& resident) const {
  const auto& unconfirmed = resident.unconfirmed;
  return resident.is_recorded() && resident.instance.actor.home != self_ &&
         (!unconfirmed || (unconfirmed->sizes.size() < limits::unconfirmed_messages &&
                           unconfirmed->bytes < limits::unconfirmed_bytes));
}

// Until the task has begun a turn of its own, a message may repeat one that its home has already.
bool Host::may_send_directly(const Resident& resident, const Message& message) const {
  return resident.has_live_turn && may_take_directly(resident) && is_for_handler(message) &&
         !message.handler.empty() && message.to != resident.instance.actor;
}

void Host::on(const DirectMessage& direct, Time now) {
  const auto& message = *direct.message;
  auto* resident = find(message.to);
  if (resident == nullptr || resident->phase != Phase::running || !may_take_directly(*resident))
    return;
  const auto& inbox = resident->inbox;
  const bool is_next = direct.after == 0 || inbox.has_passed({message.id.sender, direct.after});
  if (!is_next || inbox.has_passed(message.id) || message.after != 0 || !is_for_handler(message))
    return;

  report_taken(*resident,
               {.id = message.id,
                .from = direct.sender.actor,
                .from_epoch = direct.epoch,
                .message = direct.message},
               message.arguments);
  Delivery delivery{.message = direct.message, .via_home = true};
  // The home turns the reply into a message to the sender's reply handler.
  if (!message.reply_handler) delivery.caller = std::make_shared<const DirectCaller>(direct.sender);
  take(*resident, std::move(delivery), now);
}

bool Host::takes(const DirectReply& direct) {
  auto* resident = find(direct.actor);
  const auto& id = direct.reply.id;
  // The home keeps the reply to a message of an earlier epoch for no replay, so it could not vouch
  // for this one.
  if (resident == nullptr || !may_take_directly(*resident) ||
      (resident->phase != Phase::running && resident->phase != Phase::freezing) ||
      id.sender != resident->sequencer.sender() ||
      id.number < Sequencer::first_number_in(resident->epoch)) {
    return false;
  }
  report_taken(*resident,
               {.id = id, .is_reply = true, .from = direct.reply.actor, .from_epoch = direct.epoch},
               direct.reply.result);
  return true;
}

void Host::report_taken(Resident& resident, TookDirectly taken, const Payload& payload) {
  auto& unconfirmed = resident.unconfirmed.or_default();
  unconfirmed.bytes += unconfirmed.sizes[taken.id] = payload.bytes.size();
  taken.actor = resident.instance.actor;
  taken.epoch = resident.epoch;
  tell_home(resident, std::move(taken));
}

void Host::orphan_ended(const effect::Discard::Orphan& orphan) {
  effects_.emplace_back(effect::Send{orphan.reports_to, orphan.report});
}

void Host::on(const DirectConfirmed& confirmed) {
  auto* resident = find(confirmed.actor);
  if (resident == nullptr || !resident->unconfirmed) return;
  auto& unconfirmed = *resident->unconfirmed;
  if (const auto entry = unconfirmed.sizes.extract(confirmed.id))
    unconfirmed.bytes -= entry.mapped();
  if (unconfirmed.sizes.empty()) resident->unconfirmed.reset();
}

}  // namespace ferry::detail
