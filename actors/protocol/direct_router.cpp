#include "actors/protocol/direct_router.hpp"

#include "actors/base/limits.hpp"

namespace ferry::detail {

void DirectRouter::on_report(Frame& frame) {
  if (auto* outgoing = std::get_if<Outgoing>(&frame)) route(*outgoing);
  if (auto* answer = std::get_if<Answer>(&frame)) route(*answer);
  if (auto* taken = std::get_if<TookDirectly>(&frame)) taken->message.reset();
}

void DirectRouter::route(Outgoing& outgoing) {
  const auto& message = *outgoing.message;
  if (!std::exchange(outgoing.is_direct, false) || message.to.home != outgoing.actor.home ||
      has_gap(message.to.home) || !can_carry(message.arguments, outgoing.actor, message.to)) {
    return;
  }
  const auto node = node_of(message.to);
  if (!node) return;
  outgoing.is_direct = true;
  DirectMessage direct{outgoing.message, outgoing.after, {outgoing.actor, self_}, outgoing.epoch};
  effects_.emplace_back(effect::Send{node, std::move(direct)});
}

void DirectRouter::route(Answer& answer) {
  const auto caller = std::exchange(answer.caller, {});
  if (!caller || caller->actor.home != answer.reply.actor.home ||
      !can_carry(answer.reply.result, answer.reply.actor, caller->actor)) {
    return;
  }
  if (caller->node == self_ || (up_.contains(caller->node) && names_.is_co_member(caller->node))) {
    effects_.emplace_back(
        effect::Send{caller->node, DirectReply{caller->actor, answer.reply, answer.epoch}});
  }
}

NodeId DirectRouter::node_of(const Address& actor) {
  if (workers_.instance_of(actor)) return self_;
  const auto route = routes_.find(actor);
  if (route == routes_.end()) return {};
  if (up_.contains(route->second)) return route->second;
  effects_.emplace_back(effect::Send{route->second, LinkProbe{actor}});
  return {};
}

bool DirectRouter::can_carry(const Payload& payload, const Address& from, const Address& to) const {
  return payload.remote_refs.empty() ||
         (host_.instance_of(from) != nullptr && host_.instance_of(to) != nullptr);
}

void DirectRouter::count(const NodeId& home, std::uint64_t serial) {
  if (serial == 0) return;
  auto& arrivals = arrivals_[home];
  ++arrivals.count;
  arrivals.highest = std::max(arrivals.highest, serial);
}

bool DirectRouter::has_gap(const NodeId& home) const {
  const auto found = arrivals_.find(home);
  return found != arrivals_.end() && found->second.count < found->second.highest;
}

void DirectRouter::on(const PoolRoute& route) {
  routes_.erase(route.actor);
  if (!route.host || !names_.is_co_member(route.host) || routes_.size() >= limits::pool_routes)
    return;
  routes_[route.actor] = route.host;
  if (!up_.contains(route.host)) effects_.emplace_back(effect::Send{route.host, LinkProbe{}});
}

void DirectRouter::peer_lost(const NodeId& peer) {
  up_.erase(peer);
  arrivals_.erase(peer);
  std::erase_if(routes_, [&](const auto& entry) { return entry.first.home == peer; });
}

}  // namespace ferry::detail
