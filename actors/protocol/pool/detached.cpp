// How a Deputy runs the tasks whose homes are away, and gives them back.
#include "actors/protocol/pool/deputy.hpp"

namespace ferry::detail {

void Deputy::peer_up(const NodeId& peer) {
  up_.insert(peer);
  for (auto each = wards_.lower_bound({peer, {}}); each != wards_.end() && each->first.home == peer;
       ++each) {
    seek_home(each->second);
  }
}

void Deputy::peer_lost(const NodeId& peer, Time now) {
  up_.erase(peer);
  std::erase_if(consignments_, [&](const auto& entry) {
    return entry.first.home == peer || entry.second.from == peer;
  });
  const bool keeps = tenants_.keeps_tasks() && names_.is_peer(peer);
  std::set<Address> kept;
  for (auto next = wards_.begin(); next != wards_.end();) {
    auto& [actor, ward] = *next++;
    if (ward.pass_to == peer && ward.passing == Ward::Passing::consigned) hand_over_instead(ward);
    if (actor.home != peer) continue;
    if (!keeps) {
      erase(actor);
      continue;
    }
    kept.insert(actor);
    if (ward.state == State::attached) detach(ward);
    if (ward.state == State::waiting) restart(ward, now);
  }
  host_.evict(peer, kept);
}

void Deputy::close() {
  wards_.clear();
  consignments_.clear();
  unreturned_.clear();
}

void Deputy::detach(Ward& ward) {
  ward.state = State::detached;
  ward.pass_to = {};
  ward.passing = {};
  // Its home may never have got those messages, and their replies will not come.
  ward.dossier.descent.is_entangled |= ward.unreturned > 0;
  ward.is_stuck = ward.unreturned > 0 || ward.is_leaving || ward.is_hopeless();
  if (const auto* instance = host_.instance_of(ward.dossier.actor))
    effects_.emplace_back(effect::CutOff{*instance});
  if (ward.handover) return checkpoint(ward);
  if (ward.is_stuck || ward.dossier.has_ended) stall(ward);
}

void Deputy::relied(const Instance& instance, Reliance reliance) {
  auto* ward = find(instance.actor);
  const auto* current = host_.instance_of(instance.actor);
  if (ward == nullptr || current == nullptr || current->number != instance.number) return;
  if (reliance.has_written && !std::exchange(ward->dossier.descent.is_entangled, true))
    touch(*ward);
  if (!tenants_.keeps_tasks()) return;
  if (reliance.has_failed && ward->state == State::attached) detach(*ward);
  if (ward->state == State::detached) stall(*ward);
}

void Deputy::checkpoint(Ward& ward) {
  const auto& dossier = ward.dossier;
  ward.advance();
  touch(ward);
  if (ward.is_stuck || !dossier.wish.empty()) return stall(ward);
  if (ward.is_suspended || up_.contains(dossier.actor.home)) return rest(ward);
  // The wait for a home that had gone is not what a checkpoint costs.
  host_.on(Resume{dossier.actor, dossier.epoch}, ward.frozen_at);
  deliver_messages(ward, ward.frozen_at);
}

void Deputy::deliver_messages(const Ward& ward, Time now) {
  for (const auto& message : ward.messages_to_come())
    host_.on(Forward{ward.dossier.epoch, message}, now);
}

void Deputy::take_over(Dossier dossier, Time now) {
  if (find(dossier.actor) != nullptr) return;
  auto& ward = admit(std::move(dossier));
  ward.state = State::waiting;
  ward.is_stuck = ward.is_hopeless() || ward.dossier.has_ended || !ward.dossier.wish.empty();
  ward.is_stuck ? seek_home(ward) : restart(ward, now);
}

void Deputy::restart(Ward& ward, Time now) {
  if (ward.is_stuck || ward.is_suspended) return;
  ward.state = State::detached;
  activate(ward);
  if (const auto* instance = host_.instance_of(ward.dossier.actor))
    effects_.emplace_back(effect::CutOff{*instance});
  deliver_messages(ward, now);
}

void Deputy::suspend(const Address& actor) {
  auto* ward = find(actor);
  if (ward == nullptr || ward->state == State::attached) return;
  ward->is_suspended = true;
  if (ward->state == State::detached) seek_home(*ward);
}

void Deputy::drop(const Address& actor) {
  const auto* ward = find(actor);
  if (ward != nullptr && ward->state != State::attached) on(Dismiss{actor, ward->dossier.epoch});
}

void Deputy::stall(Ward& ward) {
  ward.is_stuck = true;
  touch(ward);
  rest(ward);
}

// What it has done since its image is given up.
void Deputy::rest(Ward& ward) {
  host_.on(Dismiss{ward.dossier.actor, ward.dossier.epoch});
  ward.answers.clear();
  if (std::exchange(ward.state, State::waiting) != State::waiting) seek_home(ward);
}

void Deputy::seek_home(Ward& ward) {
  const auto& actor = ward.dossier.actor;
  const bool is_home_up = up_.contains(actor.home);
  if (ward.state == State::detached && !ward.is_starting && (is_home_up || ward.is_suspended))
    host_.on(Recall{actor, ward.dossier.epoch, true});
  if (ward.state != State::waiting || !is_home_up) return;

  const auto& dossier = ward.dossier;
  Comeback comeback{actor, dossier.epoch, dossier.origin, dossier.descent};
  comeback.has_ended = dossier.has_ended;
  comeback.wish = dossier.wish;
  if (!dossier.has_ended && dossier.is_ahead && dossier.script.empty()) {
    auto image = std::make_shared<Image>(*dossier.image);
    for (auto& message : image->mailbox) {
      if (message->id.sender != image->sender)
        message = std::make_shared<const Message>(Message{.id = message->id});
    }
    comeback.image = std::move(image);
  }
  if (comeback.has_ended || comeback.image) comeback.answers = dossier.answers;
  send(actor.home, std::move(comeback));
}

std::optional<Dossier> Deputy::dossier_of(const Address& actor) const {
  if (!wards_.contains(actor)) return std::nullopt;
  auto copy = wards_.at(actor);
  if (copy.handover) {
    copy.advance();
    copy.dossier.descent.is_entangled |= copy.unreturned > 0;
  }
  copy.dossier.messages = copy.messages_to_come();
  return std::move(copy.dossier);
}

std::optional<Deputy::State> Deputy::state_of(const Address& actor) const {
  const auto found = wards_.find(actor);
  return found != wards_.end() ? std::optional(found->second.state) : std::nullopt;
}

bool Deputy::is_own(const Address& actor, const MessageId& message) const {
  const auto found = wards_.find(actor);
  return found != wards_.end() && found->second.dossier.image->sender == message.sender &&
         !unreturned_.contains(message);
}

std::vector<Placement> Deputy::waiting() const {
  std::vector<Placement> placements;
  for (const auto& [actor, ward] : wards_) {
    if (ward.state != State::waiting) continue;
    placements.push_back({.actor = actor,
                          .type = ward.dossier.image->snapshot.type,
                          .host = self_,
                          .epoch = ward.dossier.epoch,
                          .is_apart = true});
  }
  return placements;
}

}  // namespace ferry::detail
