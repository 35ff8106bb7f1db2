#include "actors/net/transport.hpp"

#include <cerrno>
#include <set>
#include <thread>

#include "actors/net/pairing.hpp"
#include "actors/wire/frames.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

constexpr std::chrono::microseconds dense_spacing{25};
constexpr int least_dense_flushes = 3;

// A session number is the node's start, then the link made in that start, then the link's resets.
constexpr unsigned start_shift = 40;
constexpr std::uint64_t sessions_per_link = 1U << 20U;

constexpr std::chrono::milliseconds goodbye_patience{250};
constexpr std::chrono::seconds enrolment_patience{2};
constexpr std::chrono::milliseconds handshake_patience{250};
constexpr std::chrono::milliseconds enrolment_pause{100};

constexpr std::size_t frames_at_once = 256;
/// What an event counts for in a queue, besides its frame.
constexpr std::size_t bytes_per_report = 128;

/// Counts this start of the node, and returns the number after which its sessions begin.
std::uint64_t first_session(Roster& roster) try {
  return roster.count_start() << start_shift;
} catch (const Error& error) {
  if (error.os_error() != ENOSPC) throw;
  // The next start will have the same count, so this one takes its links at random from the upper
  // half. A peer that still has a higher session ignores this node until that one times out.
  constexpr std::uint64_t half = (std::uint64_t{1} << start_shift) / sessions_per_link / 2;
  const auto link = half + random_secret().low % (half / 2);
  return ((roster.starts() + 1) << start_shift) + link * sessions_per_link;
}

Severity severity_of(const Link::Event& event) {
  const auto* lost = std::get_if<Link::Lost>(&event);
  const bool is_expected = lost == nullptr || lost->cause.code() == Errc::unreachable;
  return is_expected ? Severity::info : Severity::warning;
}

}  // namespace

Transport::Transport(Roster& roster, const std::string& listen, Duration peer_timeout,
                     Listener& listener)
    : roster_(roster),
      peer_timeout_(peer_timeout),
      listener_(listener),
      sockets_(roster.keys()),
      last_session_(first_session(roster)) {
  if (!listen.empty()) bind(listen);
  roster.watch([this] { sockets_.wake(); });
}

void Transport::bind(const std::string& listen) {
  const auto admits = [&roster = roster_](const NodeId& key) {
    return roster.is_peer(key) || roster.is_invited(key, unix_time());
  };
  address_ =
      value_or_throw(sockets_.listen(value_or_throw(Endpoint::parse(listen)), admits)).text();
  // It is only needed for invites that are made while the node is stopped.
  if (const auto noted = as_result([&] { roster_.set_last_address(address_); }); !noted)
    log(Severity::warning, noted.error().within("cannot store the node's address").what());
}

Transport::~Transport() { stop(); }

void Transport::start() {
  const MutexLock lock(mutex_);
  is_running_ = true;
  threads_->run([this] { run(); });
}

void Transport::stop() {
  roster_.watch(nullptr);
  {
    MutexLock lock(mutex_);
    stopping_ = true;
    wake();
    stopped_.wait(lock, [&]() FERRY_REQUIRES(mutex_) { return !is_running_; });
  }
  threads_.reset();
}

void Transport::send(const NodeId& peer, std::uint64_t channel, std::string frame) {
  const MutexLock lock(mutex_);
  follow_roster();
  // The peer may have been forgotten a moment ago. The sender then still needs to hear of the loss.
  auto& to = find_or_add(peer);
  const auto inbound = inbound_.find(peer);
  if (inbound != inbound_.end() && inbound->second.unreported_losses > 0) return;
  if (undispatched_.empty() || undispatched_.back() != peer) undispatched_.push_back(peer);
  undispatched_bytes_ += frame.size();
  to.link.set_metered(!same_device(peer, roster_.id()) && is_metered_());
  to.link.send(channel, std::move(frame), Clock::now());
}

void Transport::hint(const NodeId& peer, MoveHint hint) {
  const MutexLock lock(mutex_);
  follow_roster();
  find_or_add(peer).hint_to_send = std::move(hint);
}

// On a quiet link the caller sends, which spares it the time that the thread takes to wake. On a
// busy one the thread does, and so gathers many frames into one segment.
void Transport::dispatch() {
  const MutexLock lock(mutex_);
  const bool is_little = std::exchange(undispatched_bytes_, 0) <= limits::small_frame_bytes;
  for (const auto& id : undispatched_) {
    const auto found = peers_.find(id);
    if (woken_ || !is_little || found == peers_.end() || found->second.forgotten ||
        !found->second.link.is_quiet()) {
      small_dispatches_ += is_little ? 1 : 0;
      wake();
      break;
    }
    for (auto& segment : found->second.link.take_segments(Clock::now()))
      transmit(id, found->second, std::move(segment));
  }
  undispatched_.clear();
}

void Transport::unmute(const NodeId& peer) {
  const MutexLock lock(mutex_);
  --inbound_.at(peer).unreported_losses;
}

Transport::Peer* Transport::find(const NodeId& id) {
  const auto found = peers_.find(id);
  return found != peers_.end() && !found->second.forgotten ? &found->second : nullptr;
}

Transport::Peer& Transport::find_or_add(const NodeId& id) {
  if (const auto found = peers_.find(id); found != peers_.end()) return found->second;
  last_session_ += sessions_per_link;
  const auto record = roster_.find(id);
  const bool is_of_this_device = same_device(id, roster_.id());
  Peer added{.link = Link(last_session_, peer_timeout_, Clock::now(),
                          is_of_this_device ? nullptr : &Clock::now),
             .record = record.value_or(PeerRecord{roster_.name_of(id)}),
             .forgotten = !record && !is_of_this_device,
             .is_main = record && node_id_of(record->public_key) == id,
             .expires_at = Clock::now() + peer_timeout_};
  added.dial = added.is_main;
  added.relay = first_relay(id, added);
  return peers_.emplace(id, std::move(added)).first->second;
}

void Transport::follow_roster() {
  for (const auto& main_node : roster_.take_changes()) {
    const auto record = roster_.find(main_node);
    find_or_add(main_node).is_main = true;
    wake();
    for (auto each = find_device(peers_, main_node);
         each != peers_.end() && same_device(each->first, main_node); ++each) {
      auto& [id, peer] = *each;
      peer.forgotten = !record;
      if (!record) continue;
      peer.dial |= peer.is_main && (peer.record.address != record->address ||
                                    (!peer.link.up() && (!record->pool || !peer.dialled)));
      // All that the peer was granted in the session ends with it.
      if (!record->rights().includes(peer.record.rights()) && peer.link.up()) {
        peer.link.abandon({Errc::unreachable, "its rights here have changed"});
        peer.link.connected();
      }
      peer.record = *record;
      if (peer.is_main && !peer.link.up()) peer.relay = first_relay(id, peer);
    }
  }
}

void Transport::restart_sessions(const NodeId& device, const Error& cause) {
  const MutexLock lock(mutex_);
  for (auto& [id, peer] : peers_) {
    if (!same_device(id, device) || !peer.link.up()) continue;
    peer.link.abandon(cause);
    peer.link.connected();
  }
  wake();
}

void Transport::drop_unused_peers() {
  const auto now = Clock::now();
  for (auto each = peers_.begin(); each != peers_.end();) {
    const auto& [id, peer] = *each;
    const bool is_in_use = peer.is_main || peer.is_attached || peer.link.up() ||
                           peer.link.is_awaited() || now < peer.expires_at;
    if (peer.forgotten) {
      past_traffic_.erase(id);
    } else if (!is_in_use && !peer.record.public_key.empty()) {
      auto& past = past_traffic_[node_id_of(peer.record.public_key)];
      past.bytes_sent += peer.status.bytes_sent;
      past.bytes_received += peer.status.bytes_received;
    }
    each = is_in_use && !peer.forgotten ? std::next(each) : peers_.erase(each);
  }
}

LinkStatus Transport::status(const NodeId& peer) const {
  const MutexLock lock(mutex_);
  const auto found = peers_.find(peer);
  return found != peers_.end() ? found->second.status : LinkStatus();
}

bool Transport::is_answering(const NodeId& peer) {
  const MutexLock lock(mutex_);
  const auto found = peers_.find(peer);
  if (found == peers_.end()) return false;
  const auto now = Clock::now();
  if (found->second.link.ping_if_quiet(now)) wake();
  return found->second.link.is_answering(now);
}

LinkStatus Transport::device_status(const NodeId& main_node) const {
  const MutexLock lock(mutex_);
  const auto past = past_traffic_.find(main_node);
  auto sum = past != past_traffic_.end() ? past->second : LinkStatus();
  for (auto each = find_device(peers_, main_node);
       each != peers_.end() && same_device(each->first, main_node); ++each) {
    const auto& link = each->second.status;
    sum.bytes_sent += link.bytes_sent;
    sum.bytes_received += link.bytes_received;
    sum.rate_out = std::max(sum.rate_out, link.rate_out);
    sum.rate_in = std::max(sum.rate_in, link.rate_in);
    sum.is_metered |= link.is_metered;
    if ((number_of(each->first, main_node) & worker_bit) != 0) continue;
    sum.up |= link.up;
    if (link.round_trip) sum.round_trip = link.round_trip;
    if (!link.problem.empty() && (sum.problem.empty() || each->second.is_main))
      sum.problem = link.problem;
  }
  if (sum.up) sum.problem.clear();
  return sum;
}

bool Transport::is_carrying(const NodeId& peer, std::uint64_t channel) const {
  const MutexLock lock(mutex_);
  const auto found = peers_.find(peer);
  return found != peers_.end() && found->second.link.up() &&
         found->second.link.is_carrying(channel);
}

void Transport::wake() {
  if (!std::exchange(woken_, true)) sockets_.wake();
}

void Transport::run() {
  for (;;) {
    const auto events = [&] {
      const ElasticPool::Waiting waiting;
      return sockets_.wait(deadline_);
    }();
    // A stream of small frames goes far faster in large segments.
    if (dense_flushes_ >= least_dense_flushes && events.empty())
      std::this_thread::sleep_for(dense_spacing);
    MutexLock lock(mutex_);
    const auto now = Clock::now();
    const auto dense_time = static_cast<int>(std::exchange(small_dispatches_, 0)) * dense_spacing;
    const bool is_dense = now - std::exchange(flushed_at_, now) < dense_time;
    dense_flushes_ = is_dense ? std::min(dense_flushes_ + 1, least_dense_flushes) : 0;
    follow_roster();
    for (const auto& event : events) on_socket_event(event);
    take_attachments();
    woken_ = false;
    for (needs_flush_ = true; std::exchange(needs_flush_, false);) {
      deadline_ = never;
      for (auto& [id, peer] : peers_) {
        flush(id, peer);
        deadline_ = std::min({deadline_, peer.link.deadline(), peer.dial_at});
      }
    }
    drop_unused_peers();
    if (stopping_) break;
    lock.unlock();
    if (!start_deliveries()) return;
  }
  say_goodbye();
  const MutexLock lock(mutex_);
  is_running_ = false;
  stopped_.notify_all();
}

bool Transport::start_deliveries() {
  if (to_deliver_.size() == 1) {
    const auto peer = to_deliver_.front();
    to_deliver_.clear();
    return threads_->run_briefly([&] { deliver(peer); }, [this] { run(); });
  }
  for (const auto& peer : to_deliver_) threads_->run([this, peer] { deliver(peer); });
  to_deliver_.clear();
  return true;
}

// A socket that dials drops what it has not read when its connection closes, so this waits to hear
// that each peer has left the session.
void Transport::say_goodbye() {
  std::set<NodeId> unaware;
  MutexLock lock(mutex_);
  woken_ = true;  // So that no caller sends after it.
  for (auto& [id, peer] : peers_) {
    const auto goodbye = peer.link.goodbye();
    if (!goodbye) continue;
    transmit(id, peer, *goodbye);
    // Over a local socket nothing is lost, and a relayed link ends with its relay's.
    if (!peer.is_attached && !peer.relay) unaware.insert(id);
  }
  lock.unlock();
  for (const auto deadline = Clock::now() + goodbye_patience;
       !unaware.empty() && Clock::now() < deadline;) {
    for (const auto& event : sockets_.wait(deadline)) {
      Envelope envelope;
      const auto packet = decode_packet(event.bytes, &envelope);
      const auto* segment = packet ? std::get_if<Segment>(&*packet) : nullptr;
      if (segment != nullptr && segment->to_session == 0)
        unaware.erase(envelope.from ? envelope.from : event.node);
    }
  }
}

void Transport::on_socket_event(const Sockets::Event& event) {
  if (event.kind == Sockets::Event::Kind::message) return on_message(event);
  if (event.kind == Sockets::Event::Kind::closed) return on_closed(event);
  auto* peer = find(event.node);
  if (peer == nullptr) return;
  peer->dialling_until = {};
  if (event.kind == Sockets::Event::Kind::rejected) return on_rejection(*peer);
  if (event.kind == Sockets::Event::Kind::unresolved) {
    peer->lookup_failure = event.bytes;
    return;
  }
  peer->lookup_failure.clear();
  peer->route = event.route;
  peer->relay = {};
  peer->link.connected();
  for (auto& [id, other] : peers_) {
    if (other.relay == event.node && other.link.up()) other.link.connected();
  }
}

void Transport::on_message(const Sockets::Event& event) {
  auto* sender = find(event.node);
  if (sender != nullptr && sender->impairment != Impairment::none) return;
  Envelope envelope;
  auto packet = decode_packet(event.bytes, &envelope);
  if (!packet) {
    refuse(sender, event, packet.error());
    // The envelope cannot be read, so the packet is known only by its connection.
    for (auto& [id, peer] : peers_) {
      if (&peer != sender && peer.route == event.route) peer.link.abandon(packet.error());
    }
    return;
  }
  if (sender == nullptr) return on_stranger(event, std::move(*packet));

  // A connection proves a device, or one process of this device. Only a relay speaks for others.
  if (!envelope.from) envelope.from = event.node;
  const bool is_local = sender->is_attached;
  const bool is_genuine = is_local ? envelope.from == event.node || event.node == relay_
                                   : same_device(envelope.from, event.node) &&
                                         (!envelope.via || same_device(envelope.via, event.node));
  if (!is_genuine || envelope.from == roster_.id() || (is_local && sender->route != event.route))
    return;
  if (!envelope.to || envelope.to == roster_.id()) {
    if (is_local) envelope.via = envelope.from != event.node ? event.node : NodeId();
    return on_packet(event, envelope, std::move(*packet));
  }
  if (!is_local) return relay_inward(event, envelope, *packet);
  if (envelope.from == event.node) relay_outward(*sender, envelope, *packet);
}

void Transport::on_stranger(const Sockets::Event& event, Packet packet) {
  if (std::holds_alternative<Refusal>(packet) || std::holds_alternative<MoveHint>(packet) ||
      same_device(event.node, roster_.id()))
    return;
  if (!std::holds_alternative<Join>(packet)) {
    sockets_.send(event.route, encode_packet(answer_stranger(roster_, event.node, packet)));
  } else if (joins_.size() < limits::queued_joins) {
    joins_.emplace_back(event, std::move(packet));
    if (joins_.size() == 1) threads_->run([this] { answer_joins(); });
  }
}

// A pool's members hear of a device that has joined one after another, and the device may be
// quicker.
void Transport::on_rejection(Peer& peer) {
  const auto now = Clock::now();
  if (peer.record.pool && !peer.was_up && peer.link.is_awaited()) {
    if (!peer.rejected_since) peer.rejected_since = now;
    if (now < *peer.rejected_since + enrolment_patience) {
      peer.dial_at = now + enrolment_pause;
      return;
    }
  }
  peer.link.abandon({Errc::denied, "it has forgotten this node (pair them again)"});
}

void Transport::answer_joins() {
  for (MutexLock lock(mutex_); !joins_.empty(); joins_.pop_front()) {
    if (stopping_) continue;
    const auto& [event, join] = joins_.front();
    lock.unlock();
    const auto answer = answer_stranger(roster_, event.node, join);
    sockets_.send(event.route, encode_packet(answer));
    if (const auto* welcome = std::get_if<Welcome>(&answer))
      log(Severity::info, fmt::format("paired with \"{}\"", welcome->name));
    lock.lock();
  }
}

void Transport::on_packet(const Sockets::Event& event, const Envelope& envelope, Packet packet) {
  if (const auto* news = std::get_if<Reachability>(&packet))
    return on_reachability(envelope.from, *news);
  // A relayed session ends with that of its relay, so it must not begin without that.
  if (const auto* relay = find(envelope.via);
      envelope.via && (relay == nullptr || !relay->link.up()))
    return;
  if (!peers_.contains(envelope.from)) {
    const auto first = peers_.lower_bound(device_key(envelope.from));
    const auto last = peers_.upper_bound(numbered_node(device_key(envelope.from), UINT32_MAX));
    if (static_cast<std::size_t>(std::distance(first, last)) >= limits::nodes_per_device) return;
  }
  auto& peer = find_or_add(envelope.from);
  if (peer.forgotten) return;
  peer.status.bytes_received += event.bytes.size();
  peer.expires_at = Clock::now() + peer_timeout_;
  if (auto* segment = std::get_if<Segment>(&packet)) {
    if (!peer.is_attached) {
      peer.relay = envelope.via != envelope.from ? envelope.via : NodeId();
      if (!peer.relay) peer.route = event.route;
    }
    peer.link.receive(std::move(*segment), Clock::now());
  } else if (auto* hint = std::get_if<MoveHint>(&packet)) {
    peer.hint_heard = std::move(*hint);
  } else if (const auto* refusal = std::get_if<Refusal>(&packet)) {
    peer.link.abandon({Errc::denied, "it refused this node: " + refusal->reason});
  } else {
    refuse(&peer, event, {Errc::invalid_argument, "the nodes are already paired"});
  }
}

void Transport::refuse(Peer* peer, const Sockets::Event& event, const Error& error) {
  if (!is_refusal(event.bytes)) sockets_.send(event.route, encode_packet(Refusal{error.what()}));
  if (peer != nullptr) peer->link.abandon(error);
}

void Transport::flush(const NodeId& id, Peer& peer) {
  if (peer.forgotten) {
    const Error cause(Errc::denied, "it is no longer paired");
    if (peer.link.up()) transmit(id, peer, Refusal{"the pairing was ended with ferry forget"});
    if (peer.dialled) sockets_.hang_up(*std::exchange(peer.dialled, {}));
    announce_loss(id, peer, cause);
    peer.link.abandon(cause);
    return report(id, {Link::Lost{cause}});
  }

  if (peer.impairment == Impairment::lost && (peer.link.up() || peer.link.is_awaited()))
    peer.link.abandon({Errc::unreachable, "the test has lost it", ESRCH});
  peer.link.set_patient(static_cast<bool>(peer.relay));
  peer.link.set_paused(is_backed_up(id));
  auto output = peer.link.take(Clock::now());
  if (peer.dial_at <= Clock::now()) {
    peer.dial_at = never;
    peer.dial = !peer.link.up();
  }
  if (peer.is_main && (peer.dial || output.redial)) redial(peer);
  for (auto& segment : output.segments) transmit(id, peer, std::move(segment));
  if (!peer.link.is_awaited()) peer.hint_to_send.reset();
  if (peer.hint_to_send && !output.segments.empty()) transmit(id, peer, *peer.hint_to_send);
  if (const auto hint = std::exchange(peer.hint_heard, {}); hint && peer.link.up()) {
    const LinkProbe probe{.type = hint->type, .program = hint->program};
    output.events.emplace_back(Link::Arrived{encode_frame(probe).bytes});
  }
  for (auto& event : output.events) {
    std::string line;
    if (auto* lost = std::get_if<Link::Lost>(&event)) {
      announce_loss(id, peer, lost->cause);
      if (!peer.lookup_failure.empty() && lost->cause.code() == Errc::unreachable)
        lost->cause = {Errc::unreachable, peer.lookup_failure};
      if (std::exchange(peer.status.problem, lost->cause.what()) != lost->cause.what())
        line = fmt::format("lost \"{}\": {}", peer.record.name, lost->cause.what());
    } else if (std::holds_alternative<Link::Up>(event)) {
      peer.was_up = true;
      peer.status.problem.clear();
      peer.lookup_failure.clear();
      line = fmt::format("connected to \"{}\"", peer.record.name);
      announce_up(id, peer);
    }
    if (!line.empty() && (same_device(id, roster_.id()) || roster_.is_worker(id))) line.clear();
    report(id, {std::move(event), std::move(line)});
  }
  peer.status.up = peer.link.up();
  peer.status.round_trip = peer.link.round_trip();
  peer.status.rate_out = peer.link.rate_out();
  peer.status.rate_in = peer.link.rate_in();
  peer.status.is_metered = peer.link.is_metered();
}

void Transport::redial(Peer& peer) {
  // An app's first frame often comes while its first dial is under way.
  if (!peer.dial && peer.dialled && Clock::now() < peer.dialling_until) return;
  const bool is_urgent = std::exchange(peer.dial, false) || peer.link.is_awaited();
  const auto endpoint = Endpoint::parse(peer.record.address);
  if (!endpoint) return;
  if (peer.dialled) sockets_.hang_up(*std::exchange(peer.dialled, {}));
  // A co-member is dialled only on demand, or a pool would have a link for each pair of members.
  if (peer.record.is(Affiliation::Kind::co_member) && !peer.link.up() && !peer.link.is_awaited())
    return;
  // A silent session is redialled every few seconds anyway, and quick retries between would keep an
  // idle device awake.
  const auto& key = peer.record.public_key;
  const auto lazily = std::chrono::ceil<std::chrono::milliseconds>(
      std::min<Duration>(peer_timeout_ / 10, std::chrono::seconds(3)));
  const bool is_lazy = peer.link.up() || !is_urgent;
  const auto route =
      is_lazy ? sockets_.dial(*endpoint, key, lazily) : sockets_.dial(*endpoint, key);
  peer.dialling_until = is_lazy ? Time() : Clock::now() + handshake_patience;
  peer.dialled = route ? std::optional(*route) : std::nullopt;
  if (!route) peer.status.problem = route.error().what();
}

void Transport::transmit(const NodeId& id, Peer& peer, const Packet& packet) {
  const auto next_hop = peer.relay ? peers_.find(peer.relay) : peers_.end();
  if (peer.relay && next_hop == peers_.end()) return;
  const auto& route = peer.relay ? next_hop->second.route : peer.route;
  if (!route) return;
  const auto from = roster_.id() != roster_.main_node() ? roster_.id() : NodeId();
  const auto bytes = encode_packet(packet, {from, peer.relay ? id : NodeId()});
  if (sockets_.send(*route, bytes)) peer.status.bytes_sent += bytes.size();
}

bool Transport::is_backed_up(const NodeId& peer) const {
  const auto found = inbound_.find(peer);
  return found != inbound_.end() && found->second.bytes >= limits::undelivered_bytes;
}

void Transport::report(const NodeId& peer, Report report) {
  auto& inbound = inbound_[peer];
  auto& reports = inbound.reports;
  if (const auto* lost = std::get_if<Link::Lost>(&report.event)) {
    // A session that has brought nothing since the last loss is no news, so a peer that keeps
    // coming and going does not fill the queue.
    auto last = reports.rbegin();
    if (last != reports.rend() && std::holds_alternative<Link::Up>(last->event)) ++last;
    const auto* earlier = last != reports.rend() ? std::get_if<Link::Lost>(&last->event) : nullptr;
    if (earlier != nullptr && earlier->cause.code() == lost->cause.code())
      return void(reports.erase(last.base(), reports.end()));
    ++inbound.unreported_losses;
  } else if (const auto* arrived = std::get_if<Link::Arrived>(&report.event)) {
    inbound.bytes += bytes_per_report + arrived->frame.size();
  }
  reports.push_back(std::move(report));
  if (!std::exchange(inbound.is_scheduled, true)) to_deliver_.push_back(peer);
}

void Transport::deliver(const NodeId& peer) {
  MutexLock lock(mutex_);
  if (is_backed_up(peer)) wake();
  auto& inbound = inbound_.at(peer);
  auto reports = std::exchange(inbound.reports, {});
  inbound.bytes = 0;
  lock.unlock();

  std::vector<std::string> frames;
  for (auto each = reports.begin(); each != reports.end(); ++each) {
    if (!each->log_line.empty()) log(severity_of(each->event), each->log_line);
    if (const auto* lost = std::get_if<Link::Lost>(&each->event)) {
      inbound.is_broken = false;
      listener_.on_lost(peer, lost->cause);
    } else if (std::holds_alternative<Link::Up>(each->event)) {
      listener_.on_up(peer);
    } else if (!inbound.is_broken) {
      frames.push_back(std::move(std::get<Link::Arrived>(each->event).frame));
      const auto next = each + 1;
      if (frames.size() < frames_at_once && next != reports.end() &&
          std::holds_alternative<Link::Arrived>(next->event)) {
        continue;
      }
      inbound.is_broken = !pass_on(peer, frames);
      frames.clear();
    }
  }

  lock.lock();
  inbound.is_scheduled = !inbound.reports.empty() && !stopping_;
  if (inbound.is_scheduled) {
    threads_->run([this, peer] { deliver(peer); });
  } else if (!inbound.is_broken && inbound.unreported_losses == 0) {
    inbound_.erase(peer);
  }
  lock.unlock();
  listener_.after_events();
}

bool Transport::pass_on(const NodeId& peer, const std::vector<std::string>& frames) {
  const auto taken = listener_.on_frames(peer, frames);
  if (taken) return true;
  const MutexLock lock(mutex_);
  // If a loss is queued, the session of these frames is over already.
  if (const auto found = peers_.find(peer);
      found != peers_.end() && inbound_.at(peer).unreported_losses == 0) {
    transmit(peer, found->second, Refusal{taken.error().what()});
    found->second.link.abandon(taken.error());
    wake();
  }
  return false;
}

}  // namespace ferry::detail
