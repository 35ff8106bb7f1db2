#include "actors/protocol/workers/worker_proxy.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "actors/base/limits.hpp"

namespace ferry::detail {

WorkerProxy::Guest* WorkerProxy::find(const Address& actor) {
  const auto found = guests_.find(actor);
  return found != guests_.end() ? &found->second : nullptr;
}

std::optional<Secret> WorkerProxy::program_for(const Offer& offer) const {
  const auto& snapshot = offer.image->snapshot;
  if (!policy_.has_type || offer.actor.home == self_ || is_system_type(snapshot.type))
    return std::nullopt;
  if (policy_.has_type(snapshot.type, snapshot.version))
    return policy_.isolates ? std::optional(Secret()) : std::nullopt;
  return policy_.takes_code && offer.program ? std::optional(offer.program) : std::nullopt;
}

Result<NodeId> WorkerProxy::worker_for(const NodeId& home, const Secret& program,
                                       bool is_for_retries) {
  std::size_t of_device = 0;
  for (const auto& [id, worker] : workers_) {
    if (worker.is_stopping) continue;
    if (worker.home == home && worker.program == program && worker.is_for_retries == is_for_retries)
      return id;
    if (same_device(worker.home, home)) ++of_device;
  }
  if (of_device >= limits::workers_per_device || workers_.size() >= limits::workers_per_node) {
    return fail(Errc::limit, fmt::format("it runs at most {} workers for one device, and {} in all",
                                         limits::workers_per_device, limits::workers_per_node));
  }
  auto id = worker_of(self_, next_serial_++);
  while (workers_.contains(id)) id = worker_of(self_, next_serial_++);
  workers_[id] = {home, program, is_for_retries};
  effects_.emplace_back(effect::StartWorker{id, home, program});
  return id;
}

Result<NodeId> WorkerProxy::worker_for(const Offer& offer, const Secret& program) {
  if (guests_.size() >= limits::actors_per_node)
    return fail(Errc::limit, "it has no room for this actor");
  const auto retry = retries_.extract(offer.actor);
  const auto is_it = [&](const Crash& each) { return each.turn && each.turn->is(retry.mapped()); };
  if (retry && std::ranges::none_of(offer.given_up, is_it)) {
    if (auto apart = worker_for(offer.actor.home, program, true)) return apart;
  }
  return worker_for(offer.actor.home, program, false);
}

void WorkerProxy::prepare(const NodeId& home, const LinkProbe& probe) {
  if (policy_.takes_code && !is_system_type(probe.type) && !policy_.has_type(probe.type, {}))
    std::ignore = worker_for(home, probe.program, false);
}

void WorkerProxy::on(const Offer& offer) {
  const auto& actor = offer.actor;
  if (const auto* earlier = find(actor)) {
    if (earlier->epoch >= offer.epoch) return;
    on(Dismiss{actor, earlier->epoch});
  }
  const auto program = program_for(offer);
  if (!program) return host_.on(offer);
  host_.on(Dismiss{actor, offer.epoch});
  const auto worker = worker_for(offer, *program);
  if (!worker) {
    return effects_.push_back(
        effect::Send{actor.home, OfferResult{actor, offer.epoch, worker.error()}});
  }
  guests_[actor] = {.worker = *worker,
                    .type = offer.image->snapshot.type,
                    .epoch = offer.epoch,
                    .queued = offer.image->mailbox.size()};
  workers_.at(*worker).guests.insert(actor);
  send(*worker, offer);
}

void WorkerProxy::on(const Forward& forward, Time now) {
  auto* guest = find(forward.message->to);
  if (guest == nullptr) return host_.on(forward, now);
  if (!guest->is_frozen) ++guest->queued;
  send(guest->worker, forward);
}

void WorkerProxy::on(const RequestHandover& request) {
  const auto* guest = find(request.actor);
  guest != nullptr ? send(guest->worker, request) : host_.on(request);
}

void WorkerProxy::on(const Resume& resume, Time now) {
  auto* guest = find(resume.actor);
  if (guest == nullptr) return host_.on(resume, now);
  if (std::exchange(guest->is_frozen, false)) guest->epoch = resume.epoch;
  send(guest->worker, resume);
}

void WorkerProxy::on(const Cancel& cancel) {
  const auto* guest = find(cancel.actor);
  guest != nullptr ? send(guest->worker, cancel) : host_.on(cancel);
}

void WorkerProxy::on(const DirectMessage& direct, Time now) {
  const auto* guest = find(direct.message->to);
  guest != nullptr ? send(guest->worker, direct) : host_.on(direct, now);
}

void WorkerProxy::on(const DirectConfirmed& confirmed) {
  const auto* guest = find(confirmed.actor);
  guest != nullptr ? send(guest->worker, confirmed) : host_.on(confirmed);
}

bool WorkerProxy::pass_on(const DirectReply& direct) {
  const auto* guest = find(direct.actor);
  if (guest != nullptr) send(guest->worker, direct);
  return guest != nullptr;
}

void WorkerProxy::on(const Dismiss& dismiss) {
  auto* guest = find(dismiss.actor);
  if (guest == nullptr) return host_.on(dismiss);
  if (guest->epoch > dismiss.epoch) return;
  if (dismiss.is_orphan) {
    guest->is_orphan = true;
    effects_.emplace_back(effect::StopWorker{guest->worker, dismiss.actor});
    return send(guest->worker, dismiss);
  }
  if (dismiss.moved_to)
    effects_.emplace_back(effect::Moved{dismiss.actor, guest->type, self_, dismiss.moved_to});
  if (dismiss.is_forced) effects_.emplace_back(effect::StopWorker{guest->worker, dismiss.actor});
  ++workers_.at(guest->worker).dismissals[dismiss.actor];
  send(guest->worker, dismiss);
  remove(dismiss.actor);
}

void WorkerProxy::on(const NodeId& worker, const Dismissed& dismissed) {
  const auto found = workers_.find(worker);
  if (found == workers_.end()) return;
  auto& dismissals = found->second.dismissals;
  if (const auto count = dismissals.find(dismissed.actor);
      count != dismissals.end() && --count->second == 0) {
    dismissals.erase(count);
  }
}

void WorkerProxy::cut_off(const Address& actor) {
  if (const auto* guest = find(actor)) return send(guest->worker, CutOffTask{actor});
  if (const auto* instance = host_.instance_of(actor))
    effects_.emplace_back(effect::CutOff{*instance});
}

bool WorkerProxy::pass_on(const OutgoingReply& returned) {
  const auto found = awaited_.find(returned.reply.id);
  if (found == awaited_.end() || found->second.to != returned.reply.actor) return false;
  send(found->second.worker, returned);
  awaited_.erase(found);
  return true;
}

bool WorkerProxy::runs_in(const NodeId& worker, const Address& actor) const {
  const auto found = guests_.find(actor);
  return found != guests_.end() && found->second.worker == worker &&
         !workers_.at(worker).dismissals.contains(actor);
}

void WorkerProxy::on_frame(const NodeId& worker, Frame frame) {
  const auto actor = hosted_actor_of(frame);
  const auto* outgoing = std::get_if<Outgoing>(&frame);
  if (runs_in(worker, actor) && guests_.at(actor).is_orphan &&
      (std::holds_alternative<Crashed>(frame) || std::holds_alternative<Ended>(frame))) {
    effects_.emplace_back(effect::Send{actor.home, Crashed{actor, guests_.at(actor).epoch}});
    return remove(actor);
  }
  if (!runs_in(worker, actor) || std::holds_alternative<Crashed>(frame)) {
    if (outgoing != nullptr)
      send(worker, OutgoingReply{failure_of(*outgoing->message, gone(actor))});
    return;
  }
  auto& guest = guests_.at(actor);
  bool has_left = std::holds_alternative<Ended>(frame);
  if (outgoing != nullptr) {
    awaited_.emplace(outgoing->message->id, Awaited{worker, actor.home, outgoing->message->to});
  } else if (const auto* result = std::get_if<OfferResult>(&frame)) {
    guest.is_starting = false;
    has_left = result->refusal.has_value();
    if (!has_left) effects_.emplace_back(effect::Moved{actor, guest.type, {}, self_});
  } else if (const auto* handover = std::get_if<Handover>(&frame)) {
    guest.is_frozen = handover->image.has_value();
    if (guest.is_frozen) guest.queued = (*handover->image)->mailbox.size();
  } else if (const auto* taken = std::get_if<TookDirectly>(&frame)) {
    if (!taken->is_reply) ++guest.queued;
  } else if (std::holds_alternative<Answer>(frame) && guest.queued > 0) {
    --guest.queued;
  }
  effects_.emplace_back(effect::Send{actor.home, std::move(frame)});
  if (has_left) remove(actor);
}

void WorkerProxy::send(const NodeId& worker, Frame frame) {
  auto& to = workers_.at(worker);
  if (to.is_lost) return;
  if (!to.is_up) return to.unsent.push_back(std::move(frame));
  effects_.emplace_back(effect::Send{worker, std::move(frame)});
}

void WorkerProxy::remove(const Address& actor) {
  effects_.emplace_back(effect::Discard{{actor, no_activation}});
  const auto guest = guests_.extract(actor);
  workers_.at(guest.mapped().worker).guests.erase(guest.key());
}

void WorkerProxy::evict(const NodeId& home, const std::set<Address>& except) {
  host_.evict(home, except);
  std::erase_if(retries_, [&](const auto& entry) { return !home || entry.first.home == home; });
  for (auto& [id, worker] : workers_) {
    if (home && worker.home != home) continue;
    for (const auto& actor : std::set(worker.guests)) {
      if (!except.contains(actor)) on(Dismiss{actor, guests_.at(actor).epoch});
    }
    stop_if_idle(id);
  }
}

void WorkerProxy::stop_if_idle(const NodeId& worker) {
  if (workers_.contains(worker) && tasks_in(worker) == 0) stop(worker);
}

void WorkerProxy::stop(const NodeId& worker) {
  if (!std::exchange(workers_.at(worker).is_stopping, true))
    effects_.emplace_back(effect::StopWorker{worker});
}

void WorkerProxy::peer_up(const NodeId& peer) {
  const auto found = workers_.find(peer);
  if (found == workers_.end()) return;
  found->second.is_up = true;
  for (auto& frame : std::exchange(found->second.unsent, {})) send(peer, std::move(frame));
}

void WorkerProxy::peer_lost(const NodeId& peer, const Error& cause) {
  std::erase_if(awaited_, [&](const auto& entry) {
    const auto& [id, awaited] = entry;
    if (awaited.home == peer) send(awaited.worker, OutgoingReply{{awaited.to, id, cause, {}}});
    return awaited.home == peer || awaited.worker == peer;
  });
  if (!workers_.contains(peer)) return;
  workers_.at(peer).is_lost = true;
  stop(peer);
  conclude(peer);
}

void WorkerProxy::exited(const NodeId& worker, WorkerExit exit) {
  const auto found = workers_.find(worker);
  if (found == workers_.end()) return;
  found->second.is_stopping = true;
  found->second.is_lost |= !exit.was_attached;
  found->second.exit = std::move(exit);
  conclude(worker);
}

void WorkerProxy::conclude(const NodeId& worker) {
  const auto& ended = workers_.at(worker);
  if (!ended.is_lost || !ended.exit) return;
  const bool was_alone = ended.guests.size() == 1 && !ended.is_for_retries;
  for (const auto& actor : ended.guests) {
    auto report = report_of_end(actor, ended);
    const auto* crashed = std::get_if<Crashed>(&report);
    if (!was_alone && crashed != nullptr && crashed->crash && crashed->crash->turn)
      retries_[actor] = *crashed->crash->turn;
    effects_.emplace_back(effect::Send{actor.home, std::move(report)});
  }
  for (const auto& actor : std::set(ended.guests)) remove(actor);
  std::erase_if(awaited_, [&](const auto& entry) { return entry.second.worker == worker; });
  workers_.erase(worker);
}

// If the thread that crashed was running a task, only that is to blame. Otherwise all that were
// running are, and if none was, all that were there.
Frame WorkerProxy::report_of_end(const Address& actor, const Worker& worker) const {
  const auto& guest = guests_.at(actor);
  const auto& exit = *worker.exit;
  const auto is_guest = [&](const auto& each) { return worker.guests.contains(each.actor); };
  const bool is_known = std::ranges::any_of(
      exit.running, [&](const auto& each) { return each.has_crashed && is_guest(each); });
  const auto own = std::ranges::find(exit.running, actor, &WorkerExit::Running::actor);
  const bool was_running = own != exit.running.end();
  const bool is_suspect =
      was_running ? exit.blame != WorkerExit::Blame::nobody && (own->has_crashed || !is_known)
                  : exit.blame == WorkerExit::Blame::anybody &&
                        std::ranges::none_of(exit.running, is_guest);

  const auto turn = was_running ? own->turn : std::nullopt;
  // A task may have begun a turn although its OfferResult never left the worker.
  if (!worker.is_up || (guest.is_starting && is_suspect && !turn))
    return OfferResult{actor, guest.epoch, exit.cause};
  return Crashed{actor, guest.epoch,
                 is_suspect ? std::optional(Crash{turn, exit.cause.what()}) : std::nullopt};
}

std::optional<Instance> WorkerProxy::instance_of(const Address& actor) const {
  if (guests_.contains(actor)) return Instance{actor, no_activation};
  const auto* instance = host_.instance_of(actor);
  return instance != nullptr ? std::optional(*instance) : std::nullopt;
}

std::size_t WorkerProxy::tasks_in(const NodeId& worker) const {
  const auto found = workers_.find(worker);
  return found != workers_.end() ? found->second.guests.size() : 0;
}

std::size_t WorkerProxy::guests_from(const NodeId& home) const {
  auto count = host_.guests_from(home);
  for (const auto& [id, worker] : workers_) {
    if (same_device(worker.home, home)) count += worker.guests.size();
  }
  return count;
}

std::vector<Placement> WorkerProxy::placements() const {
  auto placements = host_.placements();
  for (const auto& [actor, guest] : guests_) {
    placements.push_back({.actor = actor,
                          .type = guest.type,
                          .host = self_,
                          .epoch = guest.epoch,
                          .moving = guest.is_starting || guest.is_frozen,
                          .queued = guest.queued,
                          .worker = guest.worker});
  }
  return placements;
}

}  // namespace ferry::detail
