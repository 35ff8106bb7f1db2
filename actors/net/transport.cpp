#include "actors/net/transport.hpp"

#include <pthread.h>

#include <set>

#include "actors/net/pairing.hpp"
#include "persistence/log.hpp"

namespace ferry::detail {
namespace {

// A session number is the node's start, then the link made in that start, then the link's resets.
constexpr unsigned start_shift = 40;
constexpr std::uint64_t sessions_per_link = 1U << 20U;

constexpr std::chrono::milliseconds goodbye_patience{250};

constexpr std::size_t frames_at_once = 256;

}  // namespace

Transport::Transport(Roster& roster, const std::string& listen, Duration peer_timeout,
                     Listener& listener)
    : roster_(roster),
      peer_timeout_(peer_timeout),
      listener_(listener),
      sockets_(roster.keys()),
      last_session_(roster.count_start() << start_shift) {
  if (!listen.empty()) bind(listen);
  roster.watch([this] { sockets_.wake(); });
}

void Transport::bind(const std::string& listen) {
  const auto admits = [&roster = roster_](const NodeId& key) {
    return roster.is_peer(key) || roster.is_invited(key, unix_time());
  };
  address_ =
      value_or_throw(sockets_.listen(value_or_throw(Endpoint::parse(listen)), admits)).text();
  roster_.set_last_address(address_);
}

Transport::~Transport() { stop(); }

void Transport::start() {
  thread_ = std::thread([this] { run(); });
}

void Transport::stop() {
  roster_.watch(nullptr);
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
    wake();
  }
  if (thread_.joinable()) thread_.join();
}

void Transport::send(const NodeId& peer, std::uint64_t channel, std::string frame) {
  const std::lock_guard lock(mutex_);
  follow_roster();
  // It may have been forgotten a moment ago. The sender then still needs to hear that it is lost.
  auto& to = find_or_add(peer);
  if (to.unreported_losses > 0) return;
  if (undispatched_.empty() || undispatched_.back() != peer) undispatched_.push_back(peer);
  undispatched_bytes_ += frame.size();
  to.link.send(channel, std::move(frame), Clock::now());
}

// On a quiet link the caller sends, which spares it the time that the thread takes to wake. On a
// busy one the thread does, and so gathers many frames into one segment.
void Transport::dispatch() {
  const std::lock_guard lock(mutex_);
  const bool is_little = std::exchange(undispatched_bytes_, 0) <= limits::small_frame_bytes;
  for (const auto& id : undispatched_) {
    const auto found = peers_.find(id);
    if (woken_ || !is_little || found == peers_.end() || found->second.forgotten ||
        !found->second.link.is_quiet()) {
      wake();
      break;
    }
    for (auto& segment : found->second.link.take_segments(Clock::now()))
      transmit(found->second, std::move(segment));
  }
  undispatched_.clear();
}

void Transport::unmute(const NodeId& peer) {
  const std::lock_guard lock(mutex_);
  const auto found = peers_.find(peer);
  if (found != peers_.end() && found->second.unreported_losses > 0) {
    --found->second.unreported_losses;
  }
}

Transport::Peer& Transport::find_or_add(const NodeId& id) {
  if (const auto found = peers_.find(id); found != peers_.end()) return found->second;
  last_session_ += sessions_per_link;
  Peer added{.link = Link(last_session_, peer_timeout_, Clock::now()), .forgotten = true};
  return peers_.emplace(id, std::move(added)).first->second;
}

void Transport::follow_roster() {
  for (const auto& id : roster_.take_changes()) {
    const auto record = roster_.find(id);
    auto& peer = find_or_add(id);
    peer.forgotten = !record;
    wake();
    if (!record) continue;
    peer.dial |= peer.record.address != record->address ||
                 (!peer.link.up() && (!record->pool || !peer.dialled));
    peer.record = *record;
  }
}

LinkStatus Transport::status(const NodeId& peer) const {
  const std::lock_guard lock(mutex_);
  const auto found = peers_.find(peer);
  return found != peers_.end() ? found->second.status : LinkStatus();
}

void Transport::wake() {
  if (!std::exchange(woken_, true)) sockets_.wake();
}

void Transport::run() {
  ::pthread_setname_np(::pthread_self(), "ferry.net");
  for (auto deadline = Clock::now();;) {
    const auto events = sockets_.wait(deadline);
    std::unique_lock lock(mutex_);
    follow_roster();
    for (const auto& event : events) on_socket_event(event);
    woken_ = false;
    deadline = never;
    for (auto& [id, peer] : peers_) {
      flush(id, peer);
      deadline = std::min(deadline, peer.link.deadline());
    }
    std::erase_if(peers_, [](const auto& entry) { return entry.second.forgotten; });
    if (stopping_) break;
    lock.unlock();
    report();
  }
  say_goodbye();
}

// A socket that dials drops what it has not read when its connection closes, so this waits to hear
// that each peer has left the session.
void Transport::say_goodbye() {
  std::set<NodeId> unaware;
  std::unique_lock lock(mutex_);
  woken_ = true;  // So that no caller sends after it.
  for (auto& [id, peer] : peers_) {
    const auto goodbye = peer.link.goodbye();
    if (!goodbye) continue;
    transmit(peer, *goodbye);
    unaware.insert(id);
  }
  lock.unlock();
  for (const auto deadline = Clock::now() + goodbye_patience;
       !unaware.empty() && Clock::now() < deadline;) {
    for (const auto& event : sockets_.wait(deadline)) {
      const auto packet = decode_packet(event.bytes);
      const auto* segment = packet ? std::get_if<Segment>(&*packet) : nullptr;
      if (segment != nullptr && segment->to_session == 0) unaware.erase(event.node);
    }
  }
}

void Transport::on_socket_event(const Sockets::Event& event) {
  const auto found = peers_.find(event.node);
  auto* peer = found != peers_.end() && !found->second.forgotten ? &found->second : nullptr;
  if (event.kind != Sockets::Event::Kind::message) {
    if (peer == nullptr) return;
    if (event.kind == Sockets::Event::Kind::rejected) {
      return peer->link.abandon({Errc::denied, "it has forgotten this node (pair them again)"});
    }
    peer->route = event.route;
    return peer->link.connected();
  }

  auto packet = decode_packet(event.bytes);
  if (!packet) return refuse(peer, event, packet.error());
  if (peer != nullptr) return on_packet(*peer, event, std::move(*packet));
  if (std::holds_alternative<Refusal>(*packet)) return;
  const auto answer = answer_stranger(roster_, event.node, *packet);
  if (const auto* welcome = std::get_if<Welcome>(&answer)) {
    log(Severity::info, fmt::format("paired with \"{}\"", welcome->name));
    follow_roster();
  }
  sockets_.send(event.route, encode_packet(answer));
}

void Transport::on_packet(Peer& peer, const Sockets::Event& event, Packet packet) {
  peer.status.bytes_received += event.bytes.size();
  if (auto* segment = std::get_if<Segment>(&packet)) {
    peer.route = event.route;
    peer.link.receive(std::move(*segment), Clock::now());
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
    if (peer.link.up()) transmit(peer, Refusal{"the pairing was ended with ferry forget"});
    if (peer.dialled) sockets_.hang_up(*peer.dialled);
    reports_.push_back({id, Link::Lost{{Errc::denied, "it is no longer paired"}}});
    return;
  }

  auto output = peer.link.take(Clock::now());
  if (peer.dial || output.redial) redial(peer);
  for (auto& segment : output.segments) transmit(peer, std::move(segment));
  for (auto& event : output.events) {
    if (const auto* lost = std::get_if<Link::Lost>(&event)) {
      ++peer.unreported_losses;
      if (std::exchange(peer.status.problem, lost->cause.what()) != lost->cause.what()) {
        const bool expected = lost->cause.code() == Errc::unreachable;
        log(expected ? Severity::info : Severity::warning,
            fmt::format("lost \"{}\": {}", peer.record.name, lost->cause.what()));
      }
    } else if (std::holds_alternative<Link::Up>(event)) {
      peer.status.problem.clear();
      log(Severity::info, fmt::format("connected to \"{}\"", peer.record.name));
    }
    reports_.push_back({id, std::move(event)});
  }
  peer.status.up = peer.link.up();
  peer.status.round_trip = peer.link.round_trip();
  peer.status.rate_out = peer.link.rate_out();
  peer.status.rate_in = peer.link.rate_in();
}

void Transport::redial(Peer& peer) {
  const bool is_urgent = std::exchange(peer.dial, false) || peer.link.is_awaited();
  const auto endpoint = Endpoint::parse(peer.record.address);
  if (!endpoint) return;
  if (peer.dialled) sockets_.hang_up(*std::exchange(peer.dialled, {}));
  // Or a pool would have a link for each pair of its members.
  if (peer.record.is(Affiliation::Kind::fellow) && !peer.link.up() && !peer.link.is_awaited())
    return;
  // A silent session is redialled every few seconds anyway, and quick retries between would keep an
  // idle device awake.
  const auto& key = peer.record.public_key;
  const auto lazily = std::chrono::ceil<std::chrono::milliseconds>(
      std::min<Duration>(peer_timeout_ / 10, std::chrono::seconds(3)));
  const auto route = peer.link.up() || !is_urgent ? sockets_.dial(*endpoint, key, lazily)
                                                  : sockets_.dial(*endpoint, key);
  peer.dialled = route ? std::optional(*route) : std::nullopt;
  if (!route) peer.status.problem = route.error().what();
}

void Transport::transmit(Peer& peer, const Packet& packet) {
  if (!peer.route) return;
  const auto bytes = encode_packet(packet);
  if (sockets_.send(*peer.route, bytes)) peer.status.bytes_sent += bytes.size();
}

void Transport::report() {
  std::set<NodeId> broken;
  std::vector<std::string> frames;
  auto reports = std::exchange(reports_, {});
  for (auto each = reports.begin(); each != reports.end(); ++each) {
    auto& [peer, event] = *each;
    if (const auto* lost = std::get_if<Link::Lost>(&event)) {
      listener_.on_lost(peer, lost->cause);
    } else if (std::holds_alternative<Link::Up>(event)) {
      listener_.on_up(peer);
    } else if (!broken.contains(peer)) {
      frames.push_back(std::move(std::get<Link::Arrived>(event).frame));
      const auto next = each + 1;
      if (frames.size() < frames_at_once && next != reports.end() && next->peer == peer &&
          std::holds_alternative<Link::Arrived>(next->event)) {
        continue;
      }
      if (!pass_on(peer, frames)) broken.insert(peer);
      frames.clear();
    }
  }
}

bool Transport::pass_on(const NodeId& peer, const std::vector<std::string>& frames) {
  const auto taken = listener_.on_frames(peer, frames);
  if (taken) return true;
  const std::lock_guard lock(mutex_);
  if (const auto found = peers_.find(peer); found != peers_.end()) {
    transmit(found->second, Refusal{taken.error().what()});
    found->second.link.abandon(taken.error());
    wake();
  }
  return false;
}

}  // namespace ferry::detail
