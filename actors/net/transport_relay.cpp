// How a Transport reaches the other processes of its device, and relays their packets.
#include "actors/net/transport.hpp"

namespace ferry::detail {

namespace {

Error process_ended() { return {Errc::unreachable, "its process has ended", ESRCH}; }

}  // namespace

void Transport::attach(Attachment attachment) {
  const MutexLock lock(mutex_);
  attachments_.push_back(std::move(attachment));
  wake();
}

bool Transport::is_attached(const NodeId& node) const {
  const MutexLock lock(mutex_);
  const auto found = peers_.find(node);
  return (found != peers_.end() && found->second.is_attached) ||
         std::ranges::count(attachments_, node, &Attachment::node) > 0;
}

void Transport::take_attachments() {
  for (auto& [node, socket, is_relay, confined_to] : std::exchange(attachments_, {})) {
    auto& local = find_or_add(node);
    // A process that has been started again may attach before its old socket is seen to close.
    if (local.route) sockets_.hang_up(*local.route);
    local.route = sockets_.attach(std::move(socket), node);
    local.relay = {};
    local.is_attached = true;
    local.confined_to = confined_to;
    local.link.connected();
    if (is_relay) relay_ = node;
    for (auto& [id, peer] : peers_) {
      if (is_relay && !peer.link.up() && !peer.is_attached) peer.relay = first_relay(id, peer);
      if (peer.link.up() && follows(local, id, peer)) transmit(node, local, Reachability{id, true});
    }
  }
}

void Transport::on_closed(const Sockets::Event& event) {
  auto* local = find(event.node);
  if (local == nullptr || local->route != event.route) return;
  local->route.reset();
  local->is_attached = false;
  local->link.abandon(process_ended());
}

NodeId Transport::first_relay(const NodeId& id, const Peer& peer) const {
  if (peer.record.address.empty()) return id != relay_ ? relay_ : NodeId();
  return peer.is_main ? NodeId() : node_id_of(peer.record.public_key);
}

// Nothing passes without a session of this node's own with the next hop. So the loss of that
// session is the one event by which every link that it carries ends.
void Transport::relay_outward(Peer& local, Envelope envelope, const Packet& packet) {
  const auto known = local.relayed.find(envelope.to);
  const auto hop = known != local.relayed.end() ? known->second : envelope.to;
  auto* next = find(hop);
  const bool is_allowed = (!local.confined_to || local.confined_to == envelope.to) &&
                          (next == nullptr || !next->confined_to);
  if (!is_allowed || next == nullptr || !next->link.up()) {
    // A peer that dials in may yet connect, so a first segment is left to time out.
    const auto* segment = std::get_if<Segment>(&packet);
    if (segment != nullptr && (!is_allowed || segment->to_session != 0))
      transmit(envelope.from, local, Reachability{envelope.to, false});
    return;
  }
  const auto* carrier = next->relay ? find(next->relay) : next;
  if (carrier == nullptr || !carrier->route) return;
  local.relayed.emplace(envelope.to, hop);
  envelope.via = roster_.id();
  const auto bytes = encode_packet(packet, envelope);
  if (sockets_.send(*carrier->route, bytes)) next->status.bytes_sent += bytes.size();
}

void Transport::relay_inward(const Sockets::Event& event, const Envelope& envelope,
                             const Packet& packet) {
  const auto hop = envelope.via ? envelope.via : envelope.from;
  auto* source = find(hop);
  if (source == nullptr || !source->link.up()) return;
  source->status.bytes_received += event.bytes.size();
  auto* local = find(envelope.to);
  const bool is_there = local != nullptr && local->is_attached;
  if (is_there && (!local->confined_to || local->confined_to == envelope.from)) {
    if (local->relayed.size() < limits::nodes_per_device) local->relayed[envelope.from] = hop;
    sockets_.send(*local->route, encode_packet(packet, envelope));
  } else if (std::holds_alternative<Segment>(packet)) {
    sockets_.send(event.route,
                  encode_packet(Reachability{envelope.to, false}, {roster_.id(), envelope.from}));
  }
}

void Transport::on_reachability(const NodeId& from, const Reachability& news) {
  const bool is_from_relay = from == relay_;
  if (!is_from_relay && (news.is_up || !same_device(from, news.node) || roster_.is_worker(from)))
    return;
  if (is_from_relay) roster_.set_connected(news.node, news.is_up);
  const bool is_worker = roster_.is_worker(roster_.id());
  // A worker links to its app at once, so that its first file operation need not wait for that.
  auto* peer = is_worker && news.is_up ? &find_or_add(news.node) : find(news.node);
  if (peer == nullptr || !peer->relay) return;
  if (news.is_up && (is_worker || peer->link.is_awaited())) peer->link.connected();
  if (!news.is_up && (peer->link.up() || peer->link.is_awaited()))
    peer->link.abandon(news.has_ended ? process_ended()
                                      : Error(Errc::unreachable, "its link is lost"));
}

bool Transport::follows(const Peer& local, const NodeId& id, const Peer& peer) const {
  if (local.confined_to) return local.confined_to == id;
  return !address_.empty() && !peer.record.public_key.empty() && peer.record.address.empty();
}

void Transport::announce_up(const NodeId& id, const Peer& peer) {
  roster_.set_connected(id, true);
  for (auto each = find_device(peers_, roster_.id());
       each != peers_.end() && same_device(each->first, roster_.id()); ++each) {
    if (each->second.is_attached && follows(each->second, id, peer))
      transmit(each->first, each->second, Reachability{id, true});
  }
}

void Transport::announce_loss(const NodeId& id, Peer& peer, const Error& cause) {
  // What this node's relay has said of the peer still holds.
  if (!peer.relay || peer.relay != relay_) roster_.set_connected(id, false);
  for (const auto& [far_end, hop] : std::exchange(peer.relayed, {})) {
    const auto* next = find(hop);
    const auto* carrier = next != nullptr && next->relay ? find(next->relay) : next;
    if (carrier == nullptr || !carrier->route) continue;
    sockets_.send(*carrier->route, encode_packet(Reachability{id, false, has_ended(cause)},
                                                 {roster_.id(), far_end}));
  }
  for (auto& [other_id, other] : peers_) {
    if (other.relay == id && other.link.up() && !other.forgotten) {
      other.link.abandon({cause.code(), cause.what()});
      needs_flush_ = true;
    }
    if (!other.is_attached) continue;
    if (follows(other, id, peer)) other.relayed[id] = id;
    std::erase_if(other.relayed, [&, &local_id = other_id,
                                  &local = other](const auto& entry) FERRY_REQUIRES(mutex_) {
      if (entry.second == id) transmit(local_id, local, Reachability{entry.first, false});
      return entry.second == id;
    });
  }
}

}  // namespace ferry::detail
