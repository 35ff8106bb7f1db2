// How actors come to a Host and leave it.
#include <fmt/core.h>

#include <algorithm>

#include "actors/base/limits.hpp"
#include "actors/protocol/host/host.hpp"

namespace ferry::detail {
namespace {

/// No less than the image takes on the wire.
std::size_t size_of(const Image& image) {
  constexpr std::size_t per_item = 128;
  const auto size_of_call = [](const auto& message_or_timer) {
    const auto& arguments = message_or_timer.arguments;
    return message_or_timer.handler.size() + arguments.bytes.size() +
           per_item * (1 + arguments.remote_refs.size());
  };
  const auto& snapshot = image.snapshot;
  auto size = limits::kib + per_item * (snapshot.remote_refs.size() + image.taken.size() +
                                        image.unanswered.size());
  // Deltas may be added to it until it is saved whole again.
  size += snapshot.adds_layers ? 3 * limits::message_bytes / 2 : snapshot.layers.at(0)->size();
  if (const auto& blocks = snapshot.blocks)
    size += blocks->clean->size() + blocks->dirty.bytes.size();
  if (const auto& step = snapshot.next_step)
    size += step->handler.size() + step->arguments.size() + per_item * step->readers.size();
  for (const auto& timer : image.snapshot.timers) size += size_of_call(timer);
  for (const auto& message : image.mailbox) size += size_of_call(*message);
  return size;
}

void add_postponed(const std::list<Delivery>& postponed, Image& image) {
  if (postponed.empty()) return;
  auto& ids = image.postponed.emplace();
  for (const auto& delivery : postponed) {
    image.mailbox.push_back(delivery.message);
    ids.push_back(delivery.message->id);
  }
  std::ranges::sort(ids);
}

}  // namespace

Instance Host::adopt(const Address& actor, const std::string& type, const Secret& sender,
                     Duration checkpoint_interval) {
  return add({.instance = {actor, ++instances_},
              .type = type,
              .host_name = std::string(home_name),
              .sequencer = Sequencer(sender),
              .checkpoint_interval = checkpoint_interval})
      .instance;
}

void Host::on(const Offer& offer, const NodeId& supervisor) {
  if (auto* earlier = find(offer.actor)) {
    if (earlier->epoch >= offer.epoch) return;
    discard(*earlier);
  }
  if (size() >= limits::actors_per_node || by_sender_.contains(offer.image->sender)) {
    const Error refusal(Errc::limit, "it has no room for this actor");
    effects_.emplace_back(effect::Send{supervisor ? supervisor : offer.actor.home,
                                       OfferResult{offer.actor, offer.epoch, refusal}});
    return;
  }
  auto& resident = add({.instance = {offer.actor, ++instances_},
                        .type = offer.image->snapshot.type,
                        .host_name = offer.host_name,
                        .epoch = offer.epoch,
                        .phase = Phase::starting,
                        .sequencer = Sequencer(*offer.image),
                        .inbox = Inbox(*offer.image),
                        .script = {offer.script.begin(), offer.script.end()},
                        .checkpoint_interval = std::min<Duration>(offer.checkpoint_interval,
                                                                  limits::checkpoint_interval),
                        .supervisor = supervisor,
                        .own_turns = offer.image->own_turns.value_or(0)});
  if (!offer.given_up.empty()) resident.given_up = offer.given_up;
  resident.sequencer.enter(offer.epoch);
  for (const auto& message : offer.image->mailbox) {
    const bool is_own = message->id.sender == offer.image->sender;
    auto& list = offer.image->has_postponed(message->id) ? resident.postponed : resident.mailbox;
    list.push_back({message, !is_own, is_own});
  }
  resident.is_stepping = offer.image->snapshot.next_step && !resident.mailbox.empty();
  effects_.emplace_back(effect::Activate{resident.instance, offer.epoch, offer.host_name,
                                         offer.image, !offer.script.empty()});
}

void Host::on(const RequestHandover& request) {
  auto* resident = find(request.actor);
  if (resident == nullptr || resident->epoch != request.epoch) return;
  // A direct transfer needs every turn, and a supervisor cannot ask for them once it has the image.
  resident->reports_turns_when_frozen = resident->supervisor && request.transfer_to;
  if (resident->phase == Phase::replaying) resident->pending_request_stays = request.stays;
  freeze(*resident, request.stays);
}

void Host::on(const Resume& resume, Time now) {
  auto* resident = find(resume.actor);
  if (resident == nullptr || resident->phase != Phase::frozen) return;
  if (resume.epoch != resident->epoch) {
    resident->unreported_turns.clear();
    resident->unconfirmed.reset();
  }
  // An outage is no measure of what a checkpoint costs.
  resident->pause = std::min<Duration>(now - resident->frozen_since, limits::longest_counted_pause);
  resident->epoch = resume.epoch;
  resident->sequencer.enter(resume.epoch);
  thaw(*resident);
}

void Host::on(const Dismiss& dismiss) {
  auto* resident = find(dismiss.actor);
  if (resident == nullptr && dismiss.is_orphan)
    orphan_ended({dismiss.actor.home, {dismiss.actor, dismiss.epoch}});
  if (resident == nullptr || resident->epoch > dismiss.epoch) return;
  if (dismiss.moved_to && dismiss.actor.home != self_) {
    effects_.emplace_back(effect::Moved{dismiss.actor, resident->type, self_, dismiss.moved_to});
  }
  discard(*resident, dismiss);
}

void Host::activated(const Instance& instance, const std::optional<Error>& failure) {
  auto* resident = find(instance);
  if (resident == nullptr) return;
  tell_home(*resident, OfferResult{instance.actor, resident->epoch, failure});
  if (failure) return discard(*resident);
  if (instance.actor.home != self_) {
    effects_.emplace_back(effect::Moved{instance.actor, resident->type, {}, self_});
  }
  resident->phase = resident->script.empty() ? Phase::running : Phase::replaying;
  answer_queued_wheres(*resident);
  resident->script.empty() ? deliver_all(*resident) : replay_next(*resident);
}

void Host::request_move(const Instance& instance, std::string node) {
  auto* resident = find(instance);
  if (resident == nullptr) return;
  if (!node.empty() || !resident->move_request) resident->move_request = std::move(node);
  freeze(*resident, resident->move_request->empty());
  if (!resident->move_request->empty()) queue_wheres(*resident);
}

void Host::measured(const Instance& instance, const Usage& usage) {
  if (const auto* resident = find(instance)) {
    tell_home(*resident, Measured{instance.actor, resident->epoch, usage});
  }
}

void Host::frozen(const Instance& instance, Result<Snapshot> snapshot, Time since) {
  auto* resident = find(instance);
  if (resident == nullptr) return;
  set_checkpoint(*resident, never);
  queue_wheres(*resident);
  if (std::exchange(resident->reports_turns_when_frozen, false)) report_turns(instance.actor);
  Handover handover{instance.actor, resident->epoch, {}, {}, resident->move_request.take()};
  auto image = std::make_shared<Image>();
  if (snapshot) {
    image->snapshot = std::move(*snapshot);
    resident->sequencer.save(*image);
    resident->inbox.save(*image);
    if (resident->own_turns != 0) image->own_turns = {resident->own_turns};
    for (const auto& delivery : resident->mailbox) image->mailbox.push_back(delivery.message);
    add_postponed(resident->postponed, *image);
  }
  if (!snapshot || size_of(*image) > limits::frame_bytes) {
    handover.failure = !snapshot
                           ? snapshot.error()
                           : Error(Errc::limit, fmt::format("with its mailbox it is over {} MiB",
                                                            limits::frame_bytes / limits::mib));
    tell_home(*resident, std::move(handover));
    return thaw(*resident);
  }

  resident->phase = Phase::frozen;
  resident->frozen_since = since;
  auto packed = image->mailbox.begin();
  for (auto* deliveries : {&resident->mailbox, &resident->postponed}) {
    for (auto& delivery : *deliveries) {
      const auto& id = delivery.message->id;
      if (delivery.via_home) *packed = std::make_shared<const Message>(Message{.id = id});
      delivery.via_home = id.sender != image->sender;
      ++packed;
    }
  }
  handover.image = std::move(image);
  tell_home(*resident, std::move(handover));
  for (const auto& early : resident->inbox.drop_early(never)) {
    if (!early.via_home)
      effects_.emplace_back(effect::Send{instance.actor.home, SendMessage{early.message}});
  }
}

void Host::ended(const Instance& instance) {
  auto* resident = find(instance);
  if (resident == nullptr) return;
  tell_home(*resident, Ended{instance.actor, resident->epoch});
  discard(*resident);
}

void Host::evict(const NodeId& home, const std::set<Address>& except) {
  for (auto next = residents_.begin(); next != residents_.end();) {
    auto& resident = next++->second;
    const auto& actor = resident.instance.actor;
    if ((!home || resident.reports_to() == home) && !except.contains(actor)) discard(resident);
  }
}

void Host::freeze(Resident& resident, bool stays) {
  if (resident.phase != Phase::running) return;
  resident.phase = Phase::freezing;
  effects_.emplace_back(effect::Freeze{resident.instance, stays});
}

void Host::thaw(Resident& resident) {
  resident.phase = Phase::running;
  effects_.emplace_back(effect::Thaw{resident.instance, resident.epoch});
  answer_queued_wheres(resident);
  deliver_all(resident);
}

void Host::set_checkpoint(Resident& resident, Time time) {
  due_.extract({std::exchange(resident.checkpoint_at, time), resident.instance.actor});
  if (time != never) due_.emplace(time, resident.instance.actor);
}

void Host::discard(Resident& resident, const Dismiss& reason) {
  // The home answers for the messages in its journal. The actor's own go on with it, if it does.
  const auto fail_if_direct = [&](const Delivery& delivery) {
    if (delivery.via_home || delivery.carried) return;
    const bool is_own = delivery.message->id.sender == resident.sequencer.sender();
    const auto error = is_own ? Error(Errc::shut_down, "the actor no longer runs here")
                              : gone(resident.instance.actor);
    answer(resident, delivery, failure_of(*delivery.message, error));
  };
  queue_wheres(resident);
  for (const auto& delivery : resident.postponed) fail_if_direct(delivery);
  for (const auto& delivery : resident.mailbox) fail_if_direct(delivery);
  for (const auto& delivery : resident.inbox.drop_early(never)) fail_if_direct(delivery);
  effect::Discard discard{resident.instance, reason.moved_to, reason.is_forced};
  if (reason.is_orphan) {
    discard.orphan = std::make_shared<const effect::Discard::Orphan>(
        effect::Discard::Orphan{resident.reports_to(), {reason.actor, reason.epoch}});
  }
  effects_.emplace_back(std::move(discard));
  set_checkpoint(resident, never);
  by_sender_.erase(resident.sequencer.sender());
  if (const auto device = device_key(resident.instance.actor.home); --by_home_.at(device) == 0)
    by_home_.erase(device);
  residents_.erase(Address(resident.instance.actor));
}

void Host::tell_home(const Resident& resident, Frame frame) {
  effects_.emplace_back(effect::Send{resident.reports_to(), std::move(frame)});
}

Host::Resident& Host::add(Resident resident) {
  const auto actor = resident.instance.actor;
  auto& added = residents_.emplace(actor, std::move(resident)).first->second;
  by_sender_[added.sequencer.sender()] = &added;
  ++by_home_[device_key(actor.home)];
  return added;
}

const Instance* Host::instance_of(const Address& actor) const {
  const auto found = residents_.find(actor);
  return found != residents_.end() ? &found->second.instance : nullptr;
}

std::size_t Host::guests_from(const NodeId& home) const {
  const auto found = by_home_.find(device_key(home));
  return found != by_home_.end() ? found->second : 0;
}

NodeId Host::reports_to(const Address& actor) const {
  const auto found = residents_.find(actor);
  return found != residents_.end() ? found->second.reports_to() : actor.home;
}

Host::Resident* Host::find(const Address& actor) {
  const auto found = residents_.find(actor);
  return found != residents_.end() ? &found->second : nullptr;
}

Host::Resident* Host::find(const Instance& instance) {
  auto* resident = find(instance.actor);
  return resident != nullptr && resident->instance.number == instance.number ? resident : nullptr;
}

Sequencer* Host::sequencer_of(const Instance& instance) {
  auto* resident = find(instance);
  return resident != nullptr && resident->phase != Phase::frozen ? &resident->sequencer : nullptr;
}

Sequencer* Host::sequencer_of(const Secret& sender) {
  const auto found = by_sender_.find(sender);
  return found != by_sender_.end() ? &found->second->sequencer : nullptr;
}

std::vector<Placement> Host::placements() const {
  std::vector<Placement> placements;
  placements.reserve(residents_.size());
  for (const auto& [actor, resident] : residents_) {
    placements.push_back({actor, resident.type, self_, resident.epoch,
                          resident.phase != Phase::running, resident.mailbox.size()});
  }
  return placements;
}

}  // namespace ferry::detail
