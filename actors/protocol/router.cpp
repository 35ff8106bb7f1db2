#include "actors/protocol/router.hpp"

#include <fmt/core.h>

#include <algorithm>

namespace ferry::detail {

Router::Router(NodeId self, Secret app_sender, const Names& names)
    : self_(self),
      names_(names),
      app_stamps_(app_sender),
      home_(self, names, effects_),
      host_(self, effects_),
      tenants_(self, names, home_, host_),
      deputy_(self, names, host_, tenants_, effects_) {}

Instance Router::spawn(const Address& actor, const std::string& type, const Secret& sender,
                       const Terms& terms) {
  home_.adopt(actor, type, terms);
  return host_.adopt(actor, type, sender, terms.checkpoint_interval);
}

Result<MessageId> Router::post(const Instance* sender, Message message, Time now) {
  auto* stamps = sender != nullptr ? host_.stamps_of(*sender) : &app_stamps_;
  if (stamps == nullptr) {
    return fail(Errc::shut_down,
                fmt::format("actor {} no longer runs here", short_name(sender->actor)));
  }
  if (sender != nullptr && !tenants_.may_reach(tenants_.of(sender->actor), message.to))
    return tl::unexpected(no_route(message.to));
  auto next_hop = message.to.home;
  if (!reaches(next_hop)) {
    if (sender == nullptr || sender->actor.home == self_)
      return tl::unexpected(no_route(message.to));
    next_hop = sender->actor.home;
  }
  stamps->stamp(message);
  const auto id = message.id;
  const bool is_journalled = sender != nullptr && needs_journal(*sender, message);
  // All that a recorded task sends to one actor takes one way, so it needs no help to keep order.
  if (sender != nullptr && (message.to == sender->actor || host_.is_recorded(*sender))) {
    message.after = 0;
  }
  outbox_.add(message, self_, is_journalled ? sender->actor.home : next_hop, is_journalled);
  auto posted = std::make_shared<const Message>(std::move(message));
  is_journalled ? host_.send_by_home(*sender, std::move(posted)) : route(posted, next_hop, now);
  return id;
}

bool Router::needs_journal(const Instance& sender, const Message& message) const {
  if (message.handler == watch_handler) return true;
  if (!host_.is_recorded(sender)) return false;
  if (message.to == sender.actor) return is_served_by_home(message.handler);
  // What a guest does to its host's own actors is like any other effect on that machine. But it
  // must not overtake an earlier message that it sent from elsewhere.
  const bool is_hosts_own = message.to.home == self_ && sender.actor.home != self_;
  return !is_hosts_own ||
         (message.after != 0 && !outbox_.went_directly({message.id.sender, message.after}));
}

void Router::receive(const NodeId& peer, Frame frame, Time now) {
  const auto from_home = [&](const auto& order) {
    if (order.actor.home == peer) deputy_.on(order);
  };
  std::visit(Overloaded{
                 [&](Post& post) { take_post(peer, std::move(post), now); },
                 [&](Reply& reply) {
                   if (!home_.take_reply(reply)) settle(std::move(reply));
                 },
                 [&](Returned& returned) {
                   deputy_.on(returned);
                   settle(std::move(returned.reply));
                 },
                 [&](Forward& forward) {
                   if (forward.message->to.home != peer) return;
                   if (host_.instance_of(forward.message->to) != nullptr)
                     tenants_.charge(peer, forward.message);
                   deputy_.on(forward, now);
                 },
                 [&](const Offer& offer) { from_home(offer); },
                 [&](const Recall& recall) { from_home(recall); },
                 [&](const Resume& resume) {
                   if (resume.actor.home == peer) deputy_.on(resume, now);
                 },
                 [&](const Cancel& cancel) { from_home(cancel); },
                 [&](Progress& progress) { home_.on(peer, std::move(progress)); },
                 [&](const Outgoing& outgoing) { home_.on(peer, outgoing); },
                 [&](const Measured& measured) { home_.on(peer, measured); },
                 [&](const Dismiss& dismiss) { from_home(dismiss); },
                 [&](Answer& answer) { home_.on(peer, std::move(answer)); },
                 [&](const Verdict& verdict) { home_.on(peer, verdict); },
                 [&](const Handover& handover) { home_.on(peer, handover); },
                 [&](const Ended& ended) { home_.on(peer, ended); },
                 [&](const Passed& passed) { home_.on(peer, passed); },
                 [&](Comeback& comeback) { home_.on(peer, std::move(comeback)); },
                 [&](const Unpack& unpack) { from_home(unpack); },
                 [&](Consign& consign) {
                   if (names_.is_fellow(peer)) deputy_.on(peer, std::move(consign));
                 },
                 [&](const Consigned& consigned) { deputy_.on(peer, consigned); },
                 [](const ReleaseRef&) {},
                 [](const Knock&) {},
             },
             frame);
}

void Router::take_post(const NodeId& peer, Post post, Time now) {
  const auto to = post.message->to;
  if (tenants_.is_device(peer) && (to.home != self_ || !tenants_.may_reach(peer, to)))
    return effects_.push_back(effect::Send{peer, failure_of(*post.message, gone(to))});
  if (to.home != self_) return relay(peer, post, now);
  tenants_.charge(peer, post.message);
  home_.on(peer, post);
}

void Router::relay(const NodeId& peer, const Post& post, Time now) {
  const auto& message = *post.message;
  // A relay would lend this node's pairing to one that knows no secret.
  if (!reaches(message.to.home) || is_well_known(message.to)) {
    effects_.emplace_back(effect::Send{peer, failure_of(message, no_route(message.to))});
  } else if (!has_room(message.to, message.arguments.bytes.size())) {
    const Error full(Errc::limit, "too many messages are being relayed to one actor");
    effects_.emplace_back(effect::Send{peer, failure_of(message, full)});
  } else if (outbox_.add(message, peer, message.to.home)) {
    route(post.message, message.to.home, now);
  }
}

void Router::route(const MessagePtr& message, const NodeId& next_hop, Time now) {
  if (!host_.accept(message, now)) effects_.emplace_back(effect::Send{next_hop, Post{message}});
}

void Router::settle(Reply reply) {
  const auto entry = outbox_.settle(reply);
  if (!entry) return;
  if (entry->reply_to != self_) {
    effects_.emplace_back(effect::Send{entry->reply_to, std::move(reply)});
    return;
  }
  const auto& sender = reply.id.sender;
  if (auto* stamps = sender == app_stamps_.sender() ? &app_stamps_ : host_.stamps_of(sender)) {
    stamps->answered(reply.actor, reply.id.number);
  }
  effects_.emplace_back(effect::Complete{std::move(reply)});
}

void Router::peer_up(const NodeId& peer) {
  home_.peer_up(peer);
  deputy_.peer_up(peer);
}

void Router::peer_lost(const NodeId& peer, const Error& cause, Time now) {
  const auto error = cause.within(fmt::format("cannot reach \"{}\"", names_.name_of(peer)));
  // A task that is kept must be stalled before it hears of a failure.
  deputy_.peer_lost(peer, now);
  for (auto& failure : outbox_.failures(peer, error)) {
    if (!deputy_.is_own(failure.actor, failure.id)) settle(std::move(failure));
  }
  home_.peer_lost(peer, cause);
}

void Router::shut_down() {
  home_.close();
  deputy_.close();
  for (auto& failure : outbox_.failures({}, {Errc::shut_down, "the node has shut down"})) {
    settle(std::move(failure));
  }
  host_.evict({});
}

Effects Router::take(Time now) {
  Effects outside;
  take(now, outside);
  return outside;
}

void Router::take(Time now, Effects& outside) {
  for (; !effects_.empty(); taken_.clear()) {
    taken_.swap(effects_);
    for (auto& effect : taken_) {
      auto* send = std::get_if<effect::Send>(&effect);
      tenants_.release(effect);
      if (send != nullptr && send->peer == self_) {
        receive(self_, std::move(send->frame), now);
      } else if (send == nullptr || deputy_.lets_pass(*send, now)) {
        outside.push_back(std::move(effect));
      }
    }
  }
}

std::vector<Placement> Router::placements() const {
  auto placements = home_.placements();
  const auto own = static_cast<std::ptrdiff_t>(placements.size());
  for (auto& resident : host_.placements()) {
    if (resident.actor.home != self_) {
      resident.is_apart = deputy_.state_of(resident.actor) == Deputy::State::detached;
      placements.push_back(std::move(resident));
      continue;
    }
    const auto last = placements.begin() + own;
    const auto record =
        std::ranges::lower_bound(placements.begin(), last, resident.actor, {}, &Placement::actor);
    if (record != last) record->queued = std::max(record->queued, resident.queued);
  }
  std::ranges::move(deputy_.waiting(), std::back_inserter(placements));
  return placements;
}

bool Router::reaches(const NodeId& node) const { return node == self_ || names_.is_peer(node); }

}  // namespace ferry::detail
