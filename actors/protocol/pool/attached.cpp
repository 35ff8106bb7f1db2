// How a Deputy follows the tasks whose homes are there, and passes them to its fellows.
#include "actors/base/limits.hpp"
#include "actors/protocol/pool/deputy.hpp"

namespace ferry::detail {

Deputy::Ward* Deputy::find(const Address& actor) {
  const auto found = wards_.find(actor);
  return found != wards_.end() ? &found->second : nullptr;
}

void Deputy::on(const Offer& offer) {
  const auto& actor = offer.actor;
  if (const auto* earlier = find(actor)) {
    if (earlier->dossier.epoch >= offer.epoch) return;
    on(Dismiss{actor, earlier->dossier.epoch});
  }
  if (const auto admitted = tenants_.admits(actor); !admitted)
    return send(actor.home, Verdict{actor, offer.epoch, admitted.error()});
  if (!tenants_.is_device(actor.home) || is_system_type(offer.image->snapshot.type))
    return host_.on(offer);
  activate(admit({.actor = actor,
                  .epoch = offer.epoch,
                  .origin = self_,
                  .place = offer.place,
                  .checkpoint_interval = offer.checkpoint_interval,
                  .image = offer.image,
                  .script = offer.script,
                  .descent = {.turns = offer.script.size()}}));
}

Deputy::Ward& Deputy::admit(Dossier dossier) {
  const auto actor = dossier.actor;
  consignments_.erase(actor);
  auto& ward = wards_[actor] = {.dossier = std::move(dossier)};
  for (const auto& message : ward.dossier.image->mailbox) {
    if (message->id.sender != ward.dossier.image->sender) ward.keep(message);
  }
  for (const auto& message : std::exchange(ward.dossier.messages, {})) ward.keep(message);
  touch(ward);
  return ward;
}

void Deputy::activate(Ward& ward) {
  const auto& dossier = ward.dossier;
  ward.root = dossier.image->snapshot.layers;
  ward.home_has_root = !dossier.is_ahead;
  ward.is_starting = true;
  host_.on(Offer{dossier.actor, dossier.epoch, dossier.place, dossier.image,
                 dossier.checkpoint_interval, dossier.script});
}

void Deputy::on(const Forward& forward, Time now) {
  if (auto* ward = find(forward.message->to)) {
    if (ward->state != State::attached || ward->dossier.epoch != forward.epoch) return;
    ward->keep(forward.message);
    grow(*ward, forward.message->arguments.bytes.size());
  }
  host_.on(forward, now);
}

void Deputy::on(const Recall& recall) {
  if (auto* ward = find(recall.actor)) {
    if (ward->state != State::attached || ward->dossier.epoch != recall.epoch) return;
    ward->is_leaving = !recall.stays;
    const auto to = recall.pass_to.value_or(NodeId());
    if (!ward->handover) ward->pass_to = names_.is_fellow(to) ? to : NodeId();
  }
  host_.on(recall);
}

void Deputy::on(const Resume& resume, Time now) {
  if (auto* ward = find(resume.actor)) {
    if (ward->state != State::attached || !ward->handover) return;
    auto& dossier = ward->dossier;
    if (resume.epoch != dossier.epoch) {
      ward->advance();
      ward->root = dossier.image->snapshot.layers;
      ward->home_has_root = true;
      dossier.epoch = resume.epoch;
      dossier.is_ahead = false;
      dossier.wish.clear();
      dossier.answers.clear();
      dossier.descent = {};
      for (const auto& [id, arrival] : ward->messages)
        dossier.descent.has_talked |= Stamps::is_of_recorded_task(id);
    }
    dossier.descent.mark = 0;
    ward->handover.reset();
    ward->handed_over = nullptr;
    ward->pass_to = {};
    ward->passing = {};
    ward->is_leaving = false;
    touch(*ward);
  }
  host_.on(resume, now);
}

void Deputy::on(const Dismiss& dismiss) {
  if (const auto* ward = find(dismiss.actor);
      ward != nullptr && ward->dossier.epoch <= dismiss.epoch)
    erase(dismiss.actor);
  host_.on(dismiss);
}

void Deputy::on(const Cancel& cancel) {
  // The home may have taken a checkpoint that a detached task never heard of.
  const auto* ward = find(cancel.actor);
  const bool is_detached = ward != nullptr && ward->state == State::detached;
  host_.on(is_detached ? Cancel{cancel.actor, ward->dossier.epoch, cancel.id} : cancel);
}

void Deputy::on(const Returned& returned) {
  const auto sender = unreturned_.extract(returned.reply.id);
  if (auto* ward = sender ? find(sender.mapped()) : nullptr) --ward->unreturned;
}

bool Deputy::lets_pass(effect::Send& send, Time now) {
  if (wards_.empty()) return true;
  const auto subject = Overloaded{[](const Answer& answer) { return answer.reply.actor; },
                                  [](const FromHost auto& frame) { return frame.actor; },
                                  [](const auto&) { return Address(); }};
  auto* ward = find(std::visit(subject, send.frame));
  if (ward == nullptr) return true;
  const bool is_attached = ward->state == State::attached;
  const auto cases = Overloaded{
      [&](Handover& handover) { return lets_pass(*ward, handover, now); },
      [&](const Outgoing& outgoing) { return lets_pass(*ward, outgoing); },
      [&](const Verdict& verdict) { return lets_pass(*ward, verdict); },
      [&](const Ended&) {
        if (!tenants_.keeps_tasks()) {
          erase(ward->dossier.actor);
          return true;
        }
        auto& dossier = ward->dossier;
        std::ranges::move(std::exchange(ward->answers, {}), std::back_inserter(dossier.answers));
        dossier.descent.is_entangled |= ward->unreturned > 0;
        dossier.has_ended = true;
        is_attached ? touch(*ward) : stall(*ward);
        return is_attached;
      },
      [&](const auto& other) {
        if constexpr (requires { note(*ward, other); }) note(*ward, other);
        return is_attached;
      }};
  return std::visit(cases, send.frame);
}

void Deputy::note(Ward& ward, const Answer& answer) {
  if (!tenants_.keeps_tasks()) return void(ward.messages.erase(answer.reply.id));
  ward.answers.push_back(answer.reply);
  grow(ward, answer.reply.result.bytes.size());
}

void Deputy::note(Ward& ward, const Progress& progress) {
  if (ward.state != State::attached) return;
  ward.dossier.descent.turns += progress.turns.size();
  if (!tenants_.keeps_tasks()) return;
  std::ranges::copy(progress.turns, std::back_inserter(ward.dossier.script));
  grow(ward, 0);
}

bool Deputy::lets_pass(Ward& ward, const Outgoing& outgoing) {
  if (ward.state != State::attached) {
    stall(ward);
    send(self_, Returned{failure_of(*outgoing.message, {Errc::unreachable, "its home is away"})});
    return false;
  }
  ward.dossier.descent.has_talked = true;
  unreturned_[outgoing.message->id] = outgoing.actor;
  ++ward.unreturned;
  return true;
}

bool Deputy::lets_pass(Ward& ward, const Verdict& verdict) {
  if (verdict.epoch != ward.dossier.epoch) return true;
  ward.is_starting = false;
  if (ward.state != State::attached) {
    verdict.refusal ? stall(ward) : seek_home(ward);
    return false;
  }
  if (verdict.refusal) erase(verdict.actor);
  return true;
}

bool Deputy::lets_pass(Ward& ward, Handover& handover, Time now) {
  const bool is_attached = ward.state == State::attached;
  if (!handover.image) {
    ward.pass_to = {};
    ward.is_leaving = false;
    if (!is_attached && (ward.is_suspended || up_.contains(handover.actor.home))) stall(ward);
    return is_attached;
  }
  if (!ward.handover) {
    ward.handover = handover;
    ward.handed_over = ward.completed(**handover.image);
    ward.frozen_at = now;
  }
  if (!is_attached || (ward.pass_to && handover.wish.value_or("").empty())) {
    is_attached ? consign(ward) : checkpoint(ward);
    return false;
  }

  auto image = std::make_shared<Image>(**handover.image);
  if (!ward.home_has_root) image->snapshot = ward.handed_over->snapshot;
  auto& descent = ward.dossier.descent;
  image->mark = {descent.mark = ++descent.marks};
  handover.image = std::move(image);
  touch(ward);
  return true;
}

// The home takes no checkpoint of a task that is passed on, so its journal must have every turn.
void Deputy::consign(Ward& ward) {
  const auto& actor = ward.dossier.actor;
  if (std::exchange(ward.passing, Ward::Passing::has_told_turns) == Ward::Passing::not_yet) {
    host_.tell_turns(actor);
    return send(actor.home, *ward.handover);
  }
  ward.passing = Ward::Passing::consigned;
  auto dossier = ward.dossier;
  dossier.image = ward.handed_over;
  dossier.is_ahead = true;
  dossier.script.clear();
  dossier.answers.clear();
  send(ward.pass_to, Consign{std::move(dossier)});
}

void Deputy::on(const NodeId& fellow, Consign consign) {
  const auto actor = consign.dossier.actor;
  const auto admitted = tenants_.is_device(actor.home) && up_.contains(actor.home)
                            ? tenants_.admits(actor)
                            : fail(Errc::unreachable, "its home is not connected");
  send(fellow, Consigned{actor, consign.dossier.epoch, admitted.has_value()});
  if (admitted) consignments_[actor] = {fellow, std::move(consign.dossier)};
}

void Deputy::on(const NodeId& fellow, const Consigned& consigned) {
  auto* ward = find(consigned.actor);
  if (ward == nullptr || ward->passing != Ward::Passing::consigned || ward->pass_to != fellow ||
      ward->dossier.epoch != consigned.epoch) {
    return;
  }
  if (!consigned.is_taken) return hand_over_instead(*ward);
  ward->passing = Ward::Passing::passed;
  send(consigned.actor.home, Passed{consigned.actor, consigned.epoch, fellow});
}

void Deputy::hand_over_instead(Ward& ward) {
  ward.pass_to = {};
  ward.passing = {};
  send(ward.dossier.actor.home, *ward.handover);
}

void Deputy::on(const Unpack& unpack) {
  auto consignment = consignments_.extract(unpack.actor);
  on(Dismiss{unpack.actor, unpack.epoch});
  if (!consignment || consignment.mapped().dossier.epoch != unpack.epoch) {
    const Error refusal(Errc::unreachable, "it has lost the member that the actor comes from");
    return send(unpack.actor.home, Verdict{unpack.actor, unpack.epoch, refusal});
  }
  auto& dossier = consignment.mapped().dossier;
  dossier.origin = self_;
  dossier.place = unpack.place;
  activate(admit(std::move(dossier)));
}

void Deputy::grow(Ward& ward, std::size_t bytes) {
  constexpr std::size_t bytes_per_entry = 128;
  if (!tenants_.keeps_tasks() || ward.state != State::attached) return;
  touch(ward);
  ward.bytes += bytes_per_entry + bytes;
  if (ward.bytes < limits::dossier_log_bytes) return;
  ward.bytes = 0;
  host_.on(Recall{ward.dossier.actor, ward.dossier.epoch, true});
}

void Deputy::touch(const Ward& ward) {
  if (tenants_.keeps_tasks()) effects_.emplace_back(effect::Keep{ward.dossier.actor});
}

void Deputy::erase(const Address& actor) {
  const auto gone = actor;
  if (wards_.at(gone).unreturned > 0)
    std::erase_if(unreturned_, [&](const auto& entry) { return entry.second == gone; });
  wards_.erase(gone);
  if (tenants_.keeps_tasks()) effects_.emplace_back(effect::Keep{gone});
}

void Deputy::send(const NodeId& peer, Frame frame) {
  effects_.emplace_back(effect::Send{peer, std::move(frame)});
}

}  // namespace ferry::detail
