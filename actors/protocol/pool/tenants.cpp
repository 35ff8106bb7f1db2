#include "actors/protocol/pool/tenants.hpp"

#include <fmt/core.h>

namespace ferry::detail {
namespace {

constexpr std::size_t bytes_per_message = 256;

}  // namespace

NodeId Tenants::of(const Address& actor) const {
  if (!limits_) return {};
  if (actor.home == self_) return home_.tenant_of(actor);
  return is_device(actor.home) ? actor.home : NodeId();
}

bool Tenants::may_reach(const NodeId& tenant, const Address& actor) const {
  const auto other = tenant ? of(actor) : NodeId();
  return !other || same_device(other, tenant);
}

Result<> Tenants::has_room(const NodeId& tenant) const {
  if (!tenant || host_.guests_from(tenant) + home_.actors_for(tenant) < limits_->actors) return {};
  return fail(Errc::limit,
              fmt::format("a device may have {} actors on a member of the pool, with two for each "
                          "open file (stop some, or raise device_actors there)",
                          limits_->actors));
}

Result<> Tenants::admits(const Address& guest) const {
  if (guest.home == self_) return {};
  return is_closed_ ? fail(Errc::unreachable, "it has been drained") : has_room(of(guest));
}

void Tenants::charge(const NodeId& device, MessagePtr& message) {
  // Ferry's own messages are few, and must get through to relieve it.
  if (!is_device(device) || message->handler.empty() || message->handler.starts_with('#')) return;
  const std::pair key(message->to, message->id);
  if (charges_.contains(key)) return;
  const auto bytes = bytes_per_message + message->arguments.bytes.size();
  if (auto& queued = queued_bytes_[device_key(device)]; queued + bytes <= limits_->queued_bytes) {
    queued += bytes;
    charges_[key] = {device_key(device), bytes};
  } else {
    message = std::make_shared<const Message>(
        Message{message->to, message->id, message->after, std::string(refused_handler)});
  }
}

void Tenants::release(const Effect& effect) {
  if (charges_.empty()) return;
  if (const auto* discard = std::get_if<effect::Discard>(&effect)) {
    const auto& actor = discard->instance.actor;
    auto charge = charges_.lower_bound({actor, {}});
    while (charge != charges_.end() && charge->first.first == actor) charge = release(charge);
  }
  const auto* send = std::get_if<effect::Send>(&effect);
  if (send == nullptr) return;
  const auto* answer = std::get_if<Answer>(&send->frame);
  const auto* reply = answer != nullptr ? &answer->reply : std::get_if<Reply>(&send->frame);
  if (reply == nullptr) return;
  if (const auto found = charges_.find({reply->actor, reply->id}); found != charges_.end())
    release(found);
}

Tenants::Charges::iterator Tenants::release(Charges::iterator charge) {
  const auto& [device, bytes] = charge->second;
  queued_bytes_.at(device) -= bytes;
  if (queued_bytes_.at(device) == 0) queued_bytes_.erase(device);
  return charges_.erase(charge);
}

}  // namespace ferry::detail
