#include "actors/protocol/router.hpp"

#include <fmt/core.h>

#include <algorithm>

namespace ferry::detail {

Router::Router(NodeId self, Secret app_sender, const Names& names)
    : self_(self),
      names_(names),
      app_sequencer_(app_sender),
      home_(self, names, effects_),
      host_(self, effects_),
      workers_(self, static_cast<std::uint32_t>(app_sender.low), host_, effects_),
      tenants_(self, names, home_, workers_),
      failover_(self, names, workers_, tenants_, effects_),
      direct_(self, names, host_, workers_, effects_) {}

Instance Router::spawn(const Address& actor, const std::string& type, const Secret& sender,
                       const ActorSettings& settings) {
  home_.adopt(actor, type, settings);
  return host_.adopt(actor, type, sender, settings.checkpoint_interval);
}

Result<MessageId> Router::send(const Instance* sender, Message message, Time now) {
  auto* sequencer = sender != nullptr ? host_.sequencer_of(*sender) : &app_sequencer_;
  if (sequencer == nullptr) {
    return fail(Errc::shut_down,
                fmt::format("actor {} no longer runs here", short_name(sender->actor)));
  }
  if (sender != nullptr && !tenants_.may_reach(tenants_.of(sender->actor), message.to))
    return tl::unexpected(no_route(message.to));
  auto next_hop = message.to.home;
  // The sender's home gives a reply handler even this failure.
  if (!reaches(next_hop) && !message.reply_handler) {
    if (sender == nullptr || sender->actor.home == self_)
      return tl::unexpected(no_route(message.to));
    next_hop = sender->actor.home;
  }
  sequencer->stamp(message);
  const auto id = message.id;
  const bool is_journalled = sender != nullptr && needs_journal(*sender, message);
  // The home passes on a recorded task's messages in order, so only a direct copy needs `after`.
  const auto after = message.after;
  if (sender != nullptr && (message.to == sender->actor || host_.is_recorded(*sender))) {
    message.after = 0;
  }
  outbox_.add(message, self_, is_journalled ? host_.reports_to(sender->actor) : next_hop,
              is_journalled);
  auto shared = std::make_shared<const Message>(std::move(message));
  if (is_journalled) {
    host_.send_by_home(*sender, std::move(shared), after);
  } else {
    route(shared, next_hop, now);
  }
  return id;
}

bool Router::needs_journal(const Instance& sender, const Message& message) const {
  if (message.handler == watch_handler || message.reply_handler) return true;
  if (!host_.is_recorded(sender)) return false;
  if (message.to == sender.actor) return is_served_by_home(message.handler);
  // What a guest does to its host's own actors is like any other effect on that machine. But it
  // must not overtake an earlier message that it sent from elsewhere.
  const bool is_hosts_own = message.to.home == self_ && sender.actor.home != self_;
  return !is_hosts_own ||
         (message.after != 0 && !outbox_.went_directly({message.id.sender, message.after}));
}

bool Router::receive_for_worker(const NodeId& peer, Frame& frame) {
  if (workers_.is_report(peer, hosted_actor_of(frame))) {
    workers_.on_frame(peer, std::move(frame));
    return true;
  }
  const auto is_passed_on = [&](const Address& actor) {
    return peer == supervisor_ && actor.home != peer;
  };
  const auto cases = Overloaded{
      [&](const Offer& offer) {
        if (is_passed_on(offer.actor)) host_.on(offer, peer);
        return is_passed_on(offer.actor);
      },
      [&](const Dismiss& dismiss) {
        if (!is_passed_on(dismiss.actor)) return false;
        host_.on(dismiss);
        if (!dismiss.is_orphan) effects_.emplace_back(effect::Send{peer, Dismissed{dismiss.actor}});
        return true;
      },
      [&](const CutOffTask& task) {
        if (peer == supervisor_) workers_.cut_off(task.actor);
        return true;
      },
      [&](const Dismissed& dismissed) {
        workers_.on(peer, dismissed);
        return true;
      },
      [&](const UsedHomeFiles& use) {
        if (workers_.runs_in(peer, use.actor)) {
          failover_.used_home_files({use.actor, WorkerProxy::no_activation},
                                    {use.has_written, use.has_failed, use.has_lost_home});
        }
        return true;
      },
      [](const auto&) { return false; }};
  return std::visit(cases, frame);
}

void Router::used_home_files(const Instance& instance, HomeFileUse use) {
  if (!supervisor_) return failover_.used_home_files(instance, use);
  const auto* current = host_.instance_of(instance.actor);
  if (current == nullptr || current->number != instance.number) return;
  effects_.emplace_back(effect::Send{
      supervisor_,
      UsedHomeFiles{instance.actor, use.has_written, use.has_failed, use.has_lost_home}});
}

void Router::receive(const NodeId& peer, Frame frame, Time now) {
  if (!receive_for_worker(peer, frame) && !home_.holds_back(peer, frame))
    dispatch(peer, std::move(frame), now);
}

bool Router::is_neighbour(const NodeId& peer) const {
  return peer == self_ || peer == supervisor_ || names_.is_co_member(peer);
}

void Router::dispatch(const NodeId& peer, Frame frame, Time now) {
  const auto speaks_for = [&](const Address& actor) {
    return actor.home == peer || peer == supervisor_;
  };
  const auto from_home = [&](const auto& order) {
    if (speaks_for(order.actor)) failover_.on(order);
  };
  std::visit(Overloaded{
                 [&](SendMessage& sent) { accept_message(peer, std::move(sent), now); },
                 [&](Reply& reply) {
                   if (!home_.take_reply(reply)) settle(std::move(reply));
                 },
                 [&](OutgoingReply& returned) {
                   failover_.on(returned);
                   if (!workers_.pass_on(returned)) settle(std::move(returned.reply));
                 },
                 [&](Forward& forward) {
                   if (!speaks_for(forward.message->to)) return;
                   if (!supervisor_) direct_.count(peer, forward.serial);
                   if (workers_.instance_of(forward.message->to))
                     tenants_.charge(peer, forward.message);
                   failover_.on(forward, now);
                 },
                 [&](const Offer& offer) { from_home(offer); },
                 [&](const RequestHandover& request) { from_home(request); },
                 [&](const Resume& resume) {
                   if (speaks_for(resume.actor)) failover_.on(resume, now);
                 },
                 [&](const Cancel& cancel) { from_home(cancel); },
                 [&](Progress& progress) { home_.on(peer, std::move(progress)); },
                 [&](const Outgoing& outgoing) { home_.on(peer, outgoing); },
                 [&](const Measured& measured) { home_.on(peer, measured); },
                 [&](const Stepping& stepping) { home_.on(peer, stepping); },
                 [&](const Dismiss& dismiss) { from_home(dismiss); },
                 [&](Answer& answer) { home_.on(peer, std::move(answer)); },
                 [&](const OfferResult& result) { home_.on(peer, result); },
                 [&](const Handover& handover) { home_.on(peer, handover); },
                 [&](const Ended& ended) { home_.on(peer, ended); },
                 [&](const TaskTransferred& passed) { home_.on(peer, passed); },
                 [&](Reconcile& reconcile) { home_.on(peer, std::move(reconcile)); },
                 [&](const ActivateTransferred& unpack) { from_home(unpack); },
                 [&](TaskTransfer& transfer) {
                   if (names_.is_co_member(peer)) failover_.on(peer, std::move(transfer));
                 },
                 [&](const TaskTransferResult& offered) { failover_.on(peer, offered); },
                 [&](const LinkProbe& probe) {
                   if (probe.program && names_.may_send_tasks(peer)) workers_.prepare(peer, probe);
                 },
                 [&](const DirectMessage& direct) {
                   if (is_neighbour(peer) && failover_.is_attached(direct.message->to))
                     workers_.on(direct, now);
                 },
                 [&](DirectReply& direct) {
                   if (is_neighbour(peer) && failover_.is_attached(direct.actor) &&
                       !workers_.pass_on(direct) && outbox_.awaits(direct.reply) &&
                       host_.takes(direct)) {
                     settle(std::move(direct.reply));
                   }
                 },
                 [&](const DirectConfirmed& confirmed) { from_home(confirmed); },
                 [&](const PoolRoute& route) {
                   if (route.actor.home != peer) return;
                   direct_.count(peer, route.serial);
                   direct_.on(route);
                 },
                 [&](const Crashed& crashed) { home_.on(peer, crashed); },
                 [&](Printed& printed) { home_.on(peer, std::move(printed)); },
                 [](const auto&) {},
             },
             frame);
}

void Router::accept_message(const NodeId& peer, SendMessage sent, Time now) {
  const auto to = sent.message->to;
  if (to.home == self_ && sent.message->handler == find_worker_handler) {
    const auto worker = decode<NodeId>(sent.message->arguments.bytes);
    return effects_.push_back(effect::Send{peer, worker && workers_.has(*worker)
                                                     ? Reply{to, sent.message->id}
                                                     : failure_of(*sent.message, gone(to))});
  }
  if (tenants_.is_device(peer) && (to.home != self_ || !tenants_.may_reach(peer, to)))
    return effects_.push_back(effect::Send{peer, failure_of(*sent.message, gone(to))});
  if (to.home != self_) return relay(peer, sent, now);
  // A worker has no rights here, whatever its app may do.
  if (is_well_known(to) && peer != self_ && same_device(peer, self_) && names_.is_worker(peer))
    return effects_.push_back(effect::Send{peer, failure_of(*sent.message, gone(to))});
  if (peer != self_ && (is_well_known(to) || sent.message->handler.empty()))
    sent.message->from = peer;
  tenants_.charge(peer, sent.message);
  home_.on(peer, sent);
}

void Router::relay(const NodeId& peer, const SendMessage& sent, Time now) {
  const auto& message = *sent.message;
  // Relaying to a well-known address would let a peer that knows no secret use this node's
  // pairings.
  if (!reaches(message.to.home) || is_well_known(message.to)) {
    effects_.emplace_back(effect::Send{peer, failure_of(message, no_route(message.to))});
  } else if (!has_room(message.to, message.arguments.bytes.size())) {
    const Error full(Errc::limit, "too many messages are being relayed to one actor");
    effects_.emplace_back(effect::Send{peer, failure_of(message, full)});
  } else if (outbox_.add(message, peer, message.to.home)) {
    route(sent.message, message.to.home, now);
  }
}

void Router::route(const MessagePtr& message, const NodeId& next_hop, Time now) {
  if (!host_.accept(message, now))
    effects_.emplace_back(effect::Send{next_hop, SendMessage{message}});
}

void Router::settle(Reply reply) {
  const auto entry = outbox_.settle(reply);
  if (!entry) return;
  if (entry->reply_to != self_) {
    effects_.emplace_back(effect::Send{entry->reply_to, std::move(reply)});
    return;
  }
  const auto& sender = reply.id.sender;
  if (auto* sequencer =
          sender == app_sequencer_.sender() ? &app_sequencer_ : host_.sequencer_of(sender)) {
    sequencer->answered(reply.actor, reply.id.number);
  }
  effects_.emplace_back(effect::Complete{std::move(reply)});
}

void Router::peer_up(const NodeId& peer) {
  home_.peer_up(peer);
  failover_.peer_up(peer);
  workers_.peer_up(peer);
  direct_.peer_up(peer);
}

void Router::peer_lost(const NodeId& peer, const Error& cause, Time now) {
  const auto error = cause.within(fmt::format("cannot reach \"{}\"", names_.name_of(peer)));
  // A task that is kept must be stalled before it hears of a failure.
  failover_.peer_lost(peer, now);
  workers_.peer_lost(peer, error);
  direct_.peer_lost(peer);
  for (auto& failure : outbox_.failures(peer, error)) {
    if (!failover_.is_own(failure.actor, failure.id)) settle(std::move(failure));
  }
  home_.peer_lost(peer, cause);
}

void Router::shut_down() {
  home_.close();
  failover_.close();
  for (auto& failure : outbox_.failures({}, {Errc::shut_down, "the node has shut down"})) {
    settle(std::move(failure));
  }
  workers_.evict({});
}

Effects Router::take(Time now) {
  Effects outside;
  take(now, outside);
  return outside;
}

void Router::take(Time now, Effects& outside) {
  for (;;) {
    take_effects(now, outside);
    if (auto report = home_.next_unblocked()) {
      dispatch(report->first, std::move(report->second), now);
    } else if (effects_.empty()) {
      return;
    }
  }
}

void Router::take_effects(Time now, Effects& outside) {
  for (; !effects_.empty(); taken_.clear()) {
    taken_.swap(effects_);
    for (auto& effect : taken_) {
      auto* send = std::get_if<effect::Send>(&effect);
      tenants_.release(effect);
      if (const auto* discard = std::get_if<effect::Discard>(&effect);
          discard != nullptr && discard->instance.number == WorkerProxy::no_activation) {
        continue;
      }
      if (send != nullptr && send->peer == self_) {
        receive(self_, std::move(send->frame), now);
      } else if (send == nullptr || failover_.lets_pass(*send, now)) {
        if (send != nullptr && !supervisor_) direct_.on_report(send->frame);
        outside.push_back(std::move(effect));
      }
    }
  }
}

std::vector<Placement> Router::placements() const {
  auto placements = home_.placements();
  const auto own = static_cast<std::ptrdiff_t>(placements.size());
  for (auto& resident : workers_.placements()) {
    if (resident.actor.home != self_) {
      resident.is_detached = failover_.state_of(resident.actor) == FailoverProxy::State::detached;
      placements.push_back(std::move(resident));
      continue;
    }
    const auto last = placements.begin() + own;
    const auto record =
        std::ranges::lower_bound(placements.begin(), last, resident.actor, {}, &Placement::actor);
    if (record != last) record->queued = std::max(record->queued, resident.queued);
  }
  std::ranges::move(failover_.waiting(), std::back_inserter(placements));
  return placements;
}

bool Router::reaches(const NodeId& node) const { return node == self_ || names_.is_peer(node); }

}  // namespace ferry::detail
