#include "actors/identity/roster.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "actors/base/limits.hpp"

namespace ferry::detail {
namespace {

constexpr const char* identity_key = "identity";
constexpr const char* starts_key = "starts";
constexpr const char* address_key = "address";
constexpr const char* peer_prefix = "peer/";
constexpr const char* invite_prefix = "invite/";

template <class T>
T parse(const std::string& key, const std::string& bytes) {
  auto value = decode<T>(bytes);
  if (!value) throw value.error().within("cannot read \"" + key + "\" from the store");
  return std::move(*value);
}

template <class T>
T read(const Store& store, const std::string& key) {
  const auto bytes = value_or_throw(store.get(key));
  return bytes ? parse<T>(key, *bytes) : T{};
}

KeyPair load_or_make_keys(Store& store) {
  if (auto secret = read<std::string>(store, identity_key); !secret.empty()) {
    return KeyPair::from_secret(std::move(secret));
  }
  auto keys = KeyPair::generate();
  value_or_throw(store.commit({{identity_key, encode(keys.secret_key).bytes}}));
  return keys;
}

bool is_name_character(char each) {
  return (each >= 'a' && each <= 'z') || (each >= 'A' && each <= 'Z') ||
         (each >= '0' && each <= '9') || each == '-' || each == '_' || each == '.';
}

/// A name like `wanted` that none of `peers` has, and none of their pools.
std::string free_name(const std::string& wanted, const std::map<NodeId, PeerRecord>& peers) {
  const auto is_taken = [&](std::string_view name) {
    return std::ranges::any_of(peers, [&](const auto& entry) {
      return entry.second.name == name || entry.second.is_member_of(name);
    });
  };
  const auto base = check_node_name(wanted) ? wanted : "peer";
  auto name = base;
  for (int suffix = 2; is_taken(name); ++suffix) {
    name = fmt::format("{}-{}", base.substr(0, limits::name_length - 8), suffix);
  }
  return name;
}

std::vector<PeerRecord> sorted_by_name(const std::map<NodeId, PeerRecord>& peers) {
  std::vector<PeerRecord> sorted;
  sorted.reserve(peers.size());
  for (const auto& [id, peer] : peers) sorted.push_back(peer);
  std::ranges::sort(sorted, {}, &PeerRecord::name);
  return sorted;
}

}  // namespace

Result<> check_node_name(std::string_view name) {
  if (name == home_name || name == "local" || name == auto_name) {
    return fail(Errc::invalid_argument,
                fmt::format("\"{}\" cannot name a node: home, local and auto are reserved", name));
  }
  if (name.empty() || name.size() > limits::name_length || name.front() == '-' ||
      name.front() == '.' || !std::ranges::all_of(name, is_name_character)) {
    return fail(Errc::invalid_argument,
                fmt::format("\"{}\" cannot name a node: use up to {} letters, digits, '.', '_' and "
                            "'-', and start with a letter or digit",
                            name, limits::name_length));
  }
  return {};
}

Roster::Roster(Store& store)
    : store_(store), keys_(load_or_make_keys(store)), id_(node_id_of(keys_.public_key)) {
  for (const auto& [key, bytes] : value_or_throw(store.scan(peer_prefix))) {
    const auto peer = parse<PeerRecord>(key, bytes);
    peers_[node_id_of(peer.public_key)] = peer;
  }
  for (const auto& [key, bytes] : value_or_throw(store.scan(invite_prefix))) {
    const auto invite = parse<Invite>(key, bytes);
    invites_[invite.key] = invite;
  }
}

std::uint64_t Roster::count_start() {
  const MutexLock changing(change_mutex_);
  const auto starts = this->starts() + 1;
  value_or_throw(store_.commit({{starts_key, encode(starts).bytes}}));
  return starts;
}

std::uint64_t Roster::starts() const { return read<std::uint64_t>(store_, starts_key); }

std::string Roster::last_address() const { return read<std::string>(store_, address_key); }

void Roster::set_last_address(const std::string& address) {
  if (address == last_address()) return;
  value_or_throw(store_.commit({{address_key, encode(address).bytes}}));
}

std::vector<PeerRecord> Roster::peers() const {
  const MutexLock lock(mutex_);
  return sorted_by_name(peers_);
}

Roster::Peers Roster::copy_peers() const {
  const MutexLock lock(mutex_);
  return peers_;
}

void Roster::check_name(const std::string& name, const std::string& public_key) const {
  value_or_throw(check_node_name(name));
  const auto id = node_id_of(public_key);
  if (pool_of(id) == name) return;
  const MutexLock lock(mutex_);
  if (const auto holder = find_peer(name); holder && *holder != id) {
    throw Error(Errc::already_exists,
                fmt::format("another peer is already called \"{0}\" (choose another name, or run "
                            "ferry forget {0})",
                            name));
  }
}

void Roster::add(const PeerRecord& peer) {
  const MutexLock changing(change_mutex_);
  commit_peer(peer);
}

void Roster::commit_peer(const PeerRecord& peer) {
  check_name(peer.name, peer.public_key);
  const auto id = node_id_of(peer.public_key);
  value_or_throw(store_.commit({{peer_prefix + to_hex(id), encode(peer).bytes}}));
  const MutexLock lock(mutex_);
  peers_[id] = peer;
  note_change(id);
}

void Roster::introduce(PeerRecord peer) {
  const MutexLock changing(change_mutex_);
  const auto id = node_id_of(peer.public_key);
  const auto known = find(id);
  if (known && known->address == peer.address) {
    const MutexLock lock(mutex_);
    return note_change(id);
  }
  peer.name = known ? known->name : free_name(peer.name, copy_peers());
  if (known) peer.pool = known->pool;
  commit_peer(peer);
}

void Roster::forget(const std::string& name) {
  const MutexLock changing(change_mutex_);
  MutexLock lock(mutex_);
  const auto id = value_or_throw(find_peer(name));
  lock.unlock();
  commit_revision({}, [&](const PeerRecord& peer) {
    return peer.is_member_of(name) || node_id_of(peer.public_key) == id;
  });
}

std::optional<PeerRecord> Roster::find(const NodeId& node) const {
  const MutexLock lock(mutex_);
  const auto found = peers_.find(node);
  return found != peers_.end() ? std::optional(found->second) : std::nullopt;
}

void Roster::revise(std::vector<PeerRecord> peers,
                    const std::function<bool(const PeerRecord&)>& is_stale) {
  const MutexLock changing(change_mutex_);
  commit_revision(std::move(peers), is_stale);
}

void Roster::commit_revision(std::vector<PeerRecord> peers,
                             const std::function<bool(const PeerRecord&)>& is_stale) {
  auto revised = copy_peers();
  std::vector<NodeId> changed;
  std::vector<Store::Change> changes;
  for (const auto& [id, peer] : revised) {
    if (!is_stale(peer)) continue;
    changes.push_back({peer_prefix + to_hex(id), std::nullopt});
    changed.push_back(id);
  }
  for (const auto& id : changed) revised.erase(id);
  for (auto& peer : peers) {
    const auto id = node_id_of(peer.public_key);
    if (peer.public_key.size() != key_bytes || id == id_) continue;
    const auto known = revised.find(id);
    peer.name = known != revised.end() ? known->second.name : free_name(peer.name, revised);
    if (known != revised.end() && known->second == peer) continue;
    changes.push_back({peer_prefix + to_hex(id), encode(peer).bytes});
    revised[id] = std::move(peer);
    changed.push_back(id);
  }
  if (changes.empty()) return;
  value_or_throw(store_.commit(changes));
  const MutexLock lock(mutex_);
  peers_ = std::move(revised);
  for (const auto& id : changed) note_change(id);
}

void Roster::watch(std::function<void()> notify) {
  const MutexLock lock(mutex_);
  notify_ = std::move(notify);
  for (const auto& [id, peer] : peers_) note_change(id);
}

std::set<NodeId> Roster::take_changes() {
  if (!has_changes_) return {};
  const MutexLock lock(mutex_);
  has_changes_ = false;
  return std::exchange(changes_, {});
}

void Roster::note_change(const NodeId& peer) {
  if (!notify_) return;
  changes_.insert(peer);
  if (!has_changes_.exchange(true)) notify_();
}

PeerRecord Roster::member_of(const std::string& alias, const MemberCard& card) const {
  PeerRecord peer{(alias + "." + card.name).substr(0, limits::name_length),
                  card.public_key,
                  card.address,
                  {Affiliation{Affiliation::Kind::member, alias, card}}};
  // The address that it was joined at holds for as long as it gives the same one itself.
  if (const auto known = find(node_id_of(card.public_key));
      known && known->pool && known->pool->card.address == card.address) {
    peer.address = known->address;
  }
  return peer;
}

void Roster::introduce_members(const std::string& alias, const std::vector<MemberCard>& cards,
                               const std::set<NodeId>& spare) {
  const MutexLock changing(change_mutex_);
  if (!is_pool(alias)) return;
  std::vector<PeerRecord> members;
  for (const auto& card : cards) {
    const auto known = find(node_id_of(card.public_key));
    if (!known || known->is_member_of(alias)) members.push_back(member_of(alias, card));
  }
  commit_revision(std::move(members), [&](const PeerRecord& peer) {
    return spare.contains(node_id_of(peer.public_key));
  });
}

void Roster::greet_with(std::string pool, Greeter greet) {
  const MutexLock changing(change_mutex_);
  own_pool_ = std::move(pool);
  greet_ = std::move(greet);
}

std::vector<MemberCard> Roster::greet(const NodeId& newcomer) {
  const MutexLock changing(change_mutex_);
  return greet_ ? greet_(newcomer) : std::vector<MemberCard>();
}

Token Roster::invite(std::chrono::seconds lifetime, std::chrono::seconds now) {
  if (lifetime.count() <= 0 || lifetime > limits::invite_lifetime) {
    throw Error(Errc::invalid_argument, "a token lasts from 1 second to 7 days");
  }
  const MutexLock changing(change_mutex_);
  std::vector<Store::Change> changes;
  MutexLock lock(mutex_);
  auto open = invites_;
  lock.unlock();
  std::erase_if(open, [&](const auto& entry) {
    const bool expired = entry.second.expires < now;
    if (expired) changes.push_back({invite_prefix + to_hex(entry.first), std::nullopt});
    return expired;
  });
  if (open.size() >= limits::open_invites) {
    throw Error(Errc::limit, fmt::format("{} tokens have not expired yet (wait for some to)",
                                         limits::open_invites));
  }
  const auto keys = KeyPair::generate();
  const Invite invite{node_id_of(keys.public_key), now + lifetime};
  changes.push_back({invite_prefix + to_hex(invite.key), encode(invite).bytes});
  value_or_throw(store_.commit(changes));
  open[invite.key] = invite;
  lock.lock();
  invites_ = std::move(open);
  return {keys_.public_key, keys.secret_key, invite.expires, {}};
}

bool Roster::is_invited(const NodeId& node, std::chrono::seconds now) const {
  const MutexLock lock(mutex_);
  const auto found = invites_.find(node);
  return found != invites_.end() && now <= found->second.expires;
}

PeerRecord Roster::redeem(const NodeId& invite, const std::string& public_key,
                          const std::string& wanted_name, std::chrono::seconds now) {
  const MutexLock changing(change_mutex_);
  if (!is_invited(invite, now)) {
    throw Error(Errc::denied, "the token has expired (get a new one with ferry invite)");
  }
  MutexLock lock(mutex_);
  auto used = invites_.at(invite);
  if (std::exchange(used.used, true)) {
    throw Error(Errc::denied, "the token was already used (get a new one with ferry invite)");
  }
  const auto id = node_id_of(public_key);
  if (public_key.size() != key_bytes || id == id_ || invites_.contains(id)) {
    throw Error(Errc::invalid_argument, "that key cannot be a peer's");
  }
  const auto known = peers_.find(id);
  auto peer = known != peers_.end() ? known->second
                                    : PeerRecord{free_name(wanted_name, peers_), public_key, {}};
  lock.unlock();
  if (greet_ && !peer.is(Affiliation::Kind::co_member)) {
    const auto since_1970 = std::chrono::system_clock::now().time_since_epoch();
    peer.pool = {Affiliation{
        .kind = Affiliation::Kind::device,
        .pool = own_pool_,
        .paired_at_ms = static_cast<std::uint64_t>(since_1970 / std::chrono::milliseconds(1))}};
  }
  value_or_throw(store_.commit({{invite_prefix + to_hex(invite), encode(used).bytes},
                                {peer_prefix + to_hex(id), encode(peer).bytes}}));
  lock.lock();
  invites_[invite] = used;
  peers_[id] = peer;
  note_change(id);
  return peer;
}

Result<NodeId> Roster::find_peer(std::string_view name) const {
  for (const auto& [id, peer] : peers_) {
    if (peer.name == name || peer.is_member_of(name) || to_hex(id) == name) return id;
  }
  std::string known;
  for (const auto& peer : sorted_by_name(peers_)) known += (known.empty() ? "" : ", ") + peer.name;
  return fail(Errc::not_found,
              fmt::format("no peer is called \"{}\" ({})", name,
                          known.empty() ? "pair with one by ferry join" : "the peers: " + known));
}

Result<NodeId> Roster::resolve(std::string_view name) const {
  if (name == home_name || name == "local" || name == to_hex(id_)) return id_;
  const MutexLock lock(mutex_);
  return find_peer(name);
}

std::string Roster::name_of(const NodeId& node) const {
  if (node == id_) return std::string(home_name);
  const MutexLock lock(mutex_);
  const auto found = peers_.find(node);
  return found != peers_.end() ? found->second.name : short_name(node);
}

bool Roster::is_peer(const NodeId& node) const {
  const MutexLock lock(mutex_);
  return peers_.contains(node);
}

bool Roster::is_pool(std::string_view name) const {
  const MutexLock lock(mutex_);
  return std::ranges::any_of(peers_,
                             [&](const auto& entry) { return entry.second.is_member_of(name); });
}

std::string Roster::pool_of(const NodeId& node) const {
  const auto peer = find(node);
  return peer && peer->is(Affiliation::Kind::member) ? peer->pool->pool : "";
}

bool Roster::keeps_tasks(const NodeId& node) const {
  const auto peer = find(node);
  return peer && peer->is(Affiliation::Kind::member) && peer->pool->card.keeps_for.count() > 0;
}

bool Roster::is_co_member(const NodeId& node) const {
  const MutexLock lock(mutex_);
  const auto found = peers_.find(node);
  return found != peers_.end() && found->second.is(Affiliation::Kind::co_member);
}

}  // namespace ferry::detail
