#include "actors/directory/host.hpp"

#include <fmt/core.h>

#include "actors/limits.hpp"

namespace ferry::detail {
namespace {

/// No less than the image takes on the wire.
std::size_t size_of(const Image& image) {
  constexpr std::size_t per_item = 128;
  const auto of_message = [](const auto& message) {
    return message.handler.size() + message.arguments.bytes.size() +
           per_item * (1 + message.arguments.pins.size());
  };
  const auto& state = image.snapshot.state;
  auto size = limits::kib + state.bytes.size() +
              per_item * (state.pins.size() + image.taken.size() + image.unanswered.size());
  for (const auto& timer : image.snapshot.timers) size += of_message(timer);
  for (const auto& letter : image.mailbox) size += of_message(*letter);
  return size;
}

}  // namespace

Instance Host::adopt(const Address& actor, const std::string& type, const Secret& sender) {
  return add({.instance = {actor, ++instances_}, .type = type, .stamps = Stamps(sender)}).instance;
}

bool Host::accept(const LetterPtr& letter, Time now) {
  auto* resident = find(letter->to);
  if (resident == nullptr || resident->phase != Phase::running || letter->handler == move_handler) {
    return false;
  }
  take(*resident, {letter, false}, now);
  return true;
}

void Host::on(const Forward& forward, Time now) {
  auto* resident = find(forward.letter->to);
  // What is dropped here is in the home's log, and comes again wherever the actor goes on.
  if (resident == nullptr || resident->epoch != forward.epoch || resident->phase == Phase::frozen) {
    return;
  }
  take(*resident, {forward.letter, true}, now);
}

void Host::on(const Offer& offer) {
  if (auto* earlier = find(offer.actor)) {
    if (earlier->epoch >= offer.epoch) return;
    discard(*earlier);
  }
  if (size() >= limits::actors_per_node || by_sender_.contains(offer.image->sender)) {
    const Error refusal(Errc::limit, "it has no room for this actor");
    effects_.emplace_back(
        effect::Send{offer.actor.home, Verdict{offer.actor, offer.epoch, refusal}});
    return;
  }
  auto& resident = add({.instance = {offer.actor, ++instances_},
                        .type = offer.image->snapshot.type,
                        .epoch = offer.epoch,
                        .phase = Phase::starting,
                        .stamps = Stamps(*offer.image),
                        .inbox = Inbox(*offer.image)});
  resident.stamps.enter(offer.epoch);
  for (const auto& letter : offer.image->mailbox) resident.mailbox.push_back({letter, true});
  effects_.emplace_back(effect::Activate{resident.instance, offer.place, offer.image});
}

void Host::on(const Recall& recall) {
  auto* resident = find(recall.actor);
  if (resident != nullptr && resident->epoch == recall.epoch) freeze(*resident);
}

void Host::on(const Resume& resume) {
  auto* resident = find(resume.actor);
  if (resident == nullptr || resident->phase != Phase::frozen) return;
  resident->epoch = resume.epoch;
  resident->stamps.enter(resume.epoch);
  thaw(*resident);
}

void Host::on(const Dismiss& dismiss) {
  auto* resident = find(dismiss.actor);
  if (resident != nullptr && resident->epoch <= dismiss.epoch) {
    discard(*resident, dismiss.moved_to);
  }
}

void Host::activated(const Instance& instance, const std::optional<Error>& failure) {
  auto* resident = find(instance);
  if (resident == nullptr) return;
  tell_home(*resident, Verdict{instance.actor, resident->epoch, failure});
  if (failure) return discard(*resident);
  resident->phase = Phase::running;
  deliver_all(*resident);
}

void Host::handled(const Instance& instance, Result<Payload> result) {
  auto* resident = find(instance);
  if (resident == nullptr) return;
  const auto delivery = std::move(resident->mailbox.front());
  resident->mailbox.pop_front();
  const auto& letter = *delivery.letter;
  answer(*resident, delivery,
         result ? Reply{letter.to, letter.id, std::nullopt, std::move(*result)}
                : failure_of(letter, result.error()));
}

void Host::wish(const Instance& instance, std::string node) {
  if (auto* resident = find(instance)) {
    resident->wish = std::move(node);
    freeze(*resident);
  }
}

void Host::frozen(const Instance& instance, Result<Snapshot> snapshot) {
  auto* resident = find(instance);
  if (resident == nullptr) return;
  Handover handover{instance.actor, resident->epoch, {}, {}, std::exchange(resident->wish, {})};
  auto image = std::make_shared<Image>();
  if (snapshot) {
    image->snapshot = std::move(*snapshot);
    resident->stamps.save(*image);
    resident->inbox.save(*image);
    for (const auto& delivery : resident->mailbox) image->mailbox.push_back(delivery.letter);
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
  for (auto& delivery : resident->mailbox) delivery.via_home = true;
  handover.image = std::move(image);
  tell_home(*resident, std::move(handover));
  for (const auto& early : resident->inbox.drop_early(never)) {
    if (!early.via_home) tell_home(*resident, Post{early.letter});
  }
}

void Host::ended(const Instance& instance) {
  auto* resident = find(instance);
  if (resident == nullptr) return;
  tell_home(*resident, Ended{instance.actor, resident->epoch});
  discard(*resident);
}

void Host::evict(const NodeId& home) {
  for (auto next = residents_.begin(); next != residents_.end();) {
    auto& resident = next++->second;
    if (!home || resident.instance.actor.home == home) discard(resident);
  }
}

void Host::tick(Time now) {
  if (now < deadline_) return;
  deadline_ = never;
  for (auto& [actor, resident] : residents_) {
    for (const auto& early : resident.inbox.drop_early(now - limits::wait_for_earlier_letter)) {
      const Error error(Errc::unreachable, "the sender's message before this one was lost");
      answer(resident, early, failure_of(*early.letter, error));
    }
    if (resident.inbox.has_early()) deadline_ = now + limits::wait_for_earlier_letter;
  }
}

void Host::take(Resident& resident, Delivery delivery, Time now) {
  // Its sender gave it up at a loss and went on. Unanswered, it would stay in the home's log.
  if (resident.inbox.has_passed(delivery.letter->id)) {
    const Error error(Errc::unreachable, "a later message of the sender overtook this one");
    return answer(resident, delivery, failure_of(*delivery.letter, error));
  }
  for (auto& ready : resident.inbox.offer(std::move(delivery), now)) {
    if (resident.phase == Phase::running) {
      effects_.emplace_back(effect::Deliver{resident.instance, ready.letter});
    }
    resident.mailbox.push_back(std::move(ready));
  }
  if (resident.inbox.has_early()) {
    deadline_ = std::min(deadline_, now + limits::wait_for_earlier_letter);
  }
}

void Host::deliver_all(const Resident& resident) {
  for (const auto& delivery : resident.mailbox) {
    effects_.emplace_back(effect::Deliver{resident.instance, delivery.letter});
  }
}

void Host::freeze(Resident& resident) {
  if (resident.phase != Phase::running) return;
  resident.phase = Phase::freezing;
  effects_.emplace_back(effect::Freeze{resident.instance});
}

void Host::thaw(Resident& resident) {
  resident.phase = Phase::running;
  effects_.emplace_back(effect::Thaw{resident.instance});
  deliver_all(resident);
}

void Host::discard(Resident& resident, const NodeId& moved_to) {
  // The home answers for the letters in its log.
  const auto fail_if_direct = [&](const Delivery& delivery) {
    if (delivery.via_home) return;
    answer(resident, delivery, failure_of(*delivery.letter, gone(resident.instance.actor)));
  };
  for (const auto& delivery : resident.mailbox) fail_if_direct(delivery);
  for (const auto& delivery : resident.inbox.drop_early(never)) fail_if_direct(delivery);
  effects_.emplace_back(effect::Discard{resident.instance, moved_to});
  by_sender_.erase(resident.stamps.sender());
  residents_.erase(Address(resident.instance.actor));
}

void Host::answer(const Resident& resident, const Delivery& delivery, Reply reply) {
  if (delivery.via_home) return tell_home(resident, Answer{resident.epoch, std::move(reply)});
  effects_.emplace_back(effect::Send{self_, std::move(reply)});
}

void Host::tell_home(const Resident& resident, Frame frame) {
  effects_.emplace_back(effect::Send{resident.instance.actor.home, std::move(frame)});
}

Host::Resident& Host::add(Resident resident) {
  const auto actor = resident.instance.actor;
  auto& added = residents_.emplace(actor, std::move(resident)).first->second;
  by_sender_[added.stamps.sender()] = &added;
  return added;
}

Host::Resident* Host::find(const Address& actor) {
  const auto found = residents_.find(actor);
  return found != residents_.end() ? &found->second : nullptr;
}

Host::Resident* Host::find(const Instance& instance) {
  auto* resident = find(instance.actor);
  return resident != nullptr && resident->instance.number == instance.number ? resident : nullptr;
}

Stamps* Host::stamps_of(const Instance& instance) {
  auto* resident = find(instance);
  return resident != nullptr && resident->phase != Phase::frozen ? &resident->stamps : nullptr;
}

Stamps* Host::stamps_of(const Secret& sender) {
  const auto found = by_sender_.find(sender);
  return found != by_sender_.end() ? &found->second->stamps : nullptr;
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
