#include "actors/identity/roster.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "actors/base/limits.hpp"
#include "persistence/state/shared_store.hpp"

namespace ferry::detail {
namespace {

constexpr const char* identity_key = "identity";
constexpr const char* starts_key = "starts";
constexpr const char* address_key = "address";
constexpr const char* migrated_key = "pairings";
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

KeyPair load_or_make_keys(Store& store, SharedStore* shared) {
  std::optional<SharedStore::Lock> lock;
  if (shared != nullptr) lock.emplace(*shared);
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

/// Lasts for all of one change. It keeps out other threads and processes, and begins by taking in
/// what those have changed.
class FERRY_SCOPED_LOCK Roster::Change {
 public:
  explicit Change(Roster& roster) FERRY_ACQUIRES(roster.change_mutex_) FERRY_UNCHECKED_LOCKING
      : roster_(roster),
        lock_(roster.change_mutex_) {
    if (roster.shared_store_ == nullptr) return;
    store_lock_.emplace(*roster.shared_store_);
    if (roster.shared_store_->revision() != roster.revision_) roster.load();
  }
  Change(const Change&) = delete;
  Change& operator=(const Change&) = delete;
  // The analysis cannot tell that `lock_` holds the roster's mutex, here or in the constructor.
  ~Change() FERRY_RELEASES() FERRY_UNCHECKED_LOCKING {
    if (store_lock_) roster_.revision_ = roster_.shared_store_->revision();
    const auto announce = std::exchange(roster_.has_news_, false) ? roster_.announce_ : nullptr;
    store_lock_.reset();
    lock_.unlock();
    if (announce) announce();
  }

 private:
  Roster& roster_;
  MutexLock lock_;
  std::optional<SharedStore::Lock> store_lock_;
};

Roster::Roster(Store& store, std::uint32_t number)
    : store_(store),
      shared_store_(dynamic_cast<SharedStore*>(&store)),
      keys_(load_or_make_keys(store, shared_store_)),
      main_node_(node_id_of(keys_.public_key)),
      id_(numbered_node(main_node_, number)) {
  const Change changing(*this);
  if (shared_store_ == nullptr) load();
}

Roster::Roster(Store& store, std::string public_key, std::uint32_t number)
    : store_(store),
      shared_store_(nullptr),
      keys_{std::move(public_key), {}},
      main_node_(node_id_of(keys_.public_key)),
      id_(numbered_node(main_node_, number)) {}

bool Roster::exists_in(const Store& store) {
  return value_or_throw(store.get(identity_key)).has_value();
}

void Roster::migrate(Store& from, SharedStore& to) {
  const SharedStore::Lock lock(to);
  if (value_or_throw(from.get(migrated_key))) {
    if (exists_in(to)) return;
    throw Error(
        Errc::corrupt,
        "its files pairings and pairings.copy are missing or empty (restore them from a backup)");
  }
  std::vector<Store::Change> copies;
  std::vector<Store::Change> erasures{{migrated_key, "1"},
                                      {store_format_key, std::to_string(store_format_version)}};
  for (const auto* prefix : {identity_key, starts_key, address_key, peer_prefix, invite_prefix}) {
    for (auto& [key, bytes] : value_or_throw(from.scan(prefix))) {
      copies.push_back({key, std::move(bytes)});
      erasures.push_back({key});
    }
  }
  if (!exists_in(from))
    copies.push_back({identity_key, encode(KeyPair::generate().secret_key).bytes});
  if (!exists_in(to)) value_or_throw(to.commit(copies));
  // If this fails, the next start tries again.
  std::ignore = from.commit(erasures);
}

void Roster::load() {
  Peers peers;
  for (const auto& [key, bytes] : value_or_throw(store_.scan(peer_prefix))) {
    const auto peer = parse<PeerRecord>(key, bytes);
    peers[node_id_of(peer.public_key)] = peer;
  }
  std::map<NodeId, Invite> invites;
  for (const auto& [key, bytes] : value_or_throw(store_.scan(invite_prefix))) {
    const auto invite = parse<Invite>(key, bytes);
    invites[invite.key] = invite;
  }
  publish(std::move(peers));
  const MutexLock lock(mutex_);
  invites_ = std::move(invites);
}

void Roster::commit(const std::vector<Store::Change>& changes) {
  value_or_throw(store_.commit(changes));
  has_news_ = true;
}

void Roster::publish(Peers peers) {
  std::vector<NodeId> restricted;
  MutexLock lock(mutex_);
  for (const auto& [id, old] : peers_) {
    const auto found = peers.find(id);
    if (found == peers.end() || found->second != old) note_change(id);
    if (found == peers.end() || !found->second.rights().includes(old.rights()))
      restricted.push_back(id);
  }
  for (const auto& [id, peer] : peers) {
    if (!peers_.contains(id)) note_change(id);
  }
  peers_ = std::move(peers);
  lock.unlock();
  if (revoke_) std::ranges::for_each(restricted, std::cref(revoke_));
}

NodeId Roster::main_node_of(const NodeId& node) const {
  const MutexLock lock(mutex_);
  const auto found = find_device(peers_, node);
  return found != peers_.end() ? found->first : main_node_;
}

void Roster::reload() { const Change changing(*this); }

void Roster::announce_with(std::function<void()> announce) {
  const MutexLock changing(change_mutex_);
  announce_ = std::move(announce);
}

void Roster::revoke_with(std::function<void(const NodeId&)> revoke) {
  const MutexLock changing(change_mutex_);
  revoke_ = std::move(revoke);
}

std::uint64_t Roster::count_start() {
  const Change changing(*this);
  const auto starts = this->starts() + 1;
  value_or_throw(store_.commit({{starts_key, encode(starts).bytes}}));
  return starts;
}

std::uint64_t Roster::starts() const { return read<std::uint64_t>(store_, starts_key); }

std::string Roster::last_address() const { return read<std::string>(store_, address_key); }

void Roster::set_last_address(const std::string& address) {
  const Change changing(*this);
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
  if (const auto holder = find_peer(name); holder && !same_device(*holder, id)) {
    throw Error(Errc::already_exists,
                fmt::format("another peer is already called \"{0}\" (choose another name, or run "
                            "ferry forget {0})",
                            name));
  }
}

void Roster::add(const PeerRecord& peer) {
  const Change changing(*this);
  commit_peer(peer);
}

void Roster::commit_peer(const PeerRecord& peer) {
  check_name(peer.name, peer.public_key);
  const auto id = node_id_of(peer.public_key);
  commit({{peer_prefix + to_hex(id), encode(peer).bytes}});
  auto peers = copy_peers();
  peers[id] = peer;
  publish(std::move(peers));
  // Even a record that is the same as before, so that a peer that is joined again is dialled again.
  const MutexLock lock(mutex_);
  note_change(id);
}

void Roster::change_rights(const NodeId& node,
                           const std::function<PeerRights(const PeerRights&)>& change) {
  const Change changing(*this);
  auto peer = find(node);
  if (!peer) return;
  const auto old = peer->rights();
  peer->set_rights(change(old));
  if (peer->rights() != old) commit_peer(*peer);
}

PeerRights Roster::rights_of(const NodeId& node) const {
  if (same_device(node, id_))
    return node != id_ && is_worker(node) ? PeerRights() : PeerRights::all();
  const MutexLock lock(mutex_);
  const auto found = find_device(peers_, node);
  return found != peers_.end() ? found->second.rights() : PeerRights();
}

void Roster::set_connected(const NodeId& node, bool is_connected) {
  const MutexLock lock(mutex_);
  connected_.erase(node);
  if (is_connected) connected_.insert(node);
}

// The lowest number wins, which is the main node if that is there. A worker is never meant.
NodeId Roster::connected_node_of(const NodeId& main_node) const {
  auto lowest = worker_bit;
  for (auto each = connected_.lower_bound(device_key(main_node));
       each != connected_.end() && same_device(*each, main_node); ++each) {
    lowest = std::min(lowest, number_of(*each, main_node));
  }
  return lowest != worker_bit ? numbered_node(main_node, lowest) : main_node;
}

void Roster::introduce(PeerRecord peer) {
  const Change changing(*this);
  const auto id = node_id_of(peer.public_key);
  const auto known = find(id);
  if (known && known->address == peer.address) {
    const MutexLock lock(mutex_);
    return note_change(id);
  }
  peer.name = known ? known->name : free_name(peer.name, copy_peers());
  if (known) {
    peer.pool = known->pool;
    peer.limited_to = known->limited_to;
  }
  commit_peer(peer);
}

void Roster::forget(const std::string& name) {
  const Change changing(*this);
  MutexLock lock(mutex_);
  const auto id = value_or_throw(find_peer(name));
  lock.unlock();
  commit_revision({}, [&](const PeerRecord& peer) {
    return peer.is_member_of(name) || same_device(node_id_of(peer.public_key), id);
  });
}

std::optional<PeerRecord> Roster::find(const NodeId& node) const {
  const MutexLock lock(mutex_);
  const auto found = find_device(peers_, node);
  return found != peers_.end() ? std::optional(found->second) : std::nullopt;
}

void Roster::revise(std::vector<PeerRecord> peers,
                    const std::function<bool(const PeerRecord&)>& is_stale) {
  const Change changing(*this);
  commit_revision(std::move(peers), is_stale);
}

void Roster::commit_revision(std::vector<PeerRecord> peers,
                             const std::function<bool(const PeerRecord&)>& is_stale) {
  auto revised = copy_peers();
  std::vector<Store::Change> changes;
  std::erase_if(revised, [&](const auto& entry) {
    if (!is_stale(entry.second)) return false;
    changes.push_back({peer_prefix + to_hex(entry.first), std::nullopt});
    return true;
  });
  std::vector<NodeId> written;
  for (auto& peer : peers) {
    const auto id = node_id_of(peer.public_key);
    if (peer.public_key.size() != key_bytes || id == main_node_) continue;
    const auto known = revised.find(id);
    peer.name = known != revised.end() ? known->second.name : free_name(peer.name, revised);
    if (known != revised.end() && known->second == peer) continue;
    changes.push_back({peer_prefix + to_hex(id), encode(peer).bytes});
    revised[id] = std::move(peer);
    written.push_back(id);
  }
  if (changes.empty()) return;
  commit(changes);
  publish(std::move(revised));
  const MutexLock lock(mutex_);
  for (const auto& id : written) note_change(id);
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
  // All members of a pool have the same rights here.
  const MutexLock lock(mutex_);
  for (const auto& [id, other] : peers_) {
    if (other.is_member_of(alias)) peer.limited_to = other.limited_to;
  }
  return peer;
}

void Roster::introduce_members(const std::string& alias, const std::vector<MemberCard>& cards,
                               const std::set<NodeId>& spare) {
  const Change changing(*this);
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

Token Roster::invite(std::chrono::seconds lifetime, std::chrono::seconds now,
                     const PeerRights& rights) {
  if (lifetime.count() <= 0 || lifetime > limits::invite_lifetime) {
    throw Error(Errc::invalid_argument, "a token lasts from 1 second to 7 days");
  }
  const Change changing(*this);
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
  const Invite invite{node_id_of(keys.public_key), now + lifetime, false, {rights}};
  changes.push_back({invite_prefix + to_hex(invite.key), encode(invite).bytes});
  commit(changes);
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
  const Change changing(*this);
  if (!is_invited(invite, now)) {
    throw Error(Errc::denied, "the token has expired (get a new one with ferry invite)");
  }
  MutexLock lock(mutex_);
  auto used = invites_.at(invite);
  if (std::exchange(used.used, true)) {
    throw Error(Errc::denied, "the token was already used (get a new one with ferry invite)");
  }
  const auto id = node_id_of(public_key);
  if (public_key.size() != key_bytes || same_device(id, id_) || invites_.contains(id)) {
    throw Error(Errc::invalid_argument, "that key cannot be a peer's");
  }
  const auto known = peers_.find(id);
  auto peer = known != peers_.end() ? known->second
                                    : PeerRecord{free_name(wanted_name, peers_), public_key, {}};
  lock.unlock();
  peer.set_rights(used.rights.value_or(PeerRights::all()));
  if (greet_ && !peer.is(Affiliation::Kind::co_member)) {
    const auto since_1970 = std::chrono::system_clock::now().time_since_epoch();
    peer.pool = {Affiliation{
        .kind = Affiliation::Kind::device,
        .pool = own_pool_,
        .paired_at_ms = static_cast<std::uint64_t>(since_1970 / std::chrono::milliseconds(1))}};
  }
  commit({{invite_prefix + to_hex(invite), encode(used).bytes},
          {peer_prefix + to_hex(id), encode(peer).bytes}});
  auto peers = copy_peers();
  peers[id] = peer;
  publish(std::move(peers));
  lock.lock();
  invites_[invite] = used;
  return peer;
}

Result<NodeId> Roster::find_peer(std::string_view name) const {
  for (const auto& [id, peer] : peers_) {
    if (peer.name == name || peer.is_member_of(name))
      return peer.address.empty() ? connected_node_of(id) : id;
  }
  if (const auto id = parse_node_id(name); id && find_device(peers_, id) != peers_.end()) return id;
  std::string known;
  for (const auto& peer : sorted_by_name(peers_)) known += (known.empty() ? "" : ", ") + peer.name;
  return fail(Errc::not_found,
              fmt::format("no peer is called \"{}\" ({})", name,
                          known.empty() ? "pair with one by ferry join" : "the peers: " + known));
}

Result<NodeId> Roster::resolve(std::string_view name) const {
  if (name == home_name || name == "local") return id_;
  if (const auto id = parse_node_id(name); same_device(id, id_)) return id;
  const MutexLock lock(mutex_);
  return find_peer(name);
}

std::string Roster::name_of(const NodeId& node) const {
  if (node == id_) return std::string(home_name);
  if (same_device(node, id_)) return is_worker(node) ? "worker" : "local";
  const MutexLock lock(mutex_);
  const auto found = find_device(peers_, node);
  return found != peers_.end() ? found->second.name : short_name(node);
}

bool Roster::is_peer(const NodeId& node) const {
  if (same_device(node, id_)) return node != id_;
  const MutexLock lock(mutex_);
  return find_device(peers_, node) != peers_.end();
}

NodeId Roster::supervisor_of(const NodeId& node) const {
  if (same_device(node, id_)) return detail::supervisor_of(node, main_node_);
  const MutexLock lock(mutex_);
  const auto found = find_device(peers_, node);
  return found != peers_.end() ? detail::supervisor_of(node, found->first) : NodeId();
}

bool Roster::may_send_tasks(const NodeId& node) const {
  return rights_of(node).has(PeerRight::code);
}

bool Roster::is_pool(std::string_view name) const {
  const MutexLock lock(mutex_);
  return std::ranges::any_of(peers_,
                             [&](const auto& entry) { return entry.second.is_member_of(name); });
}

std::string Roster::pool_of(const NodeId& node) const {
  const auto peer = find(node);
  return peer && peer->is(Affiliation::Kind::member) && !is_worker(node) ? peer->pool->pool : "";
}

bool Roster::keeps_tasks(const NodeId& node) const {
  const auto peer = find(node);
  return peer && peer->is(Affiliation::Kind::member) && peer->pool->card.keeps_for.count() > 0 &&
         !is_worker(node);
}

bool Roster::is_co_member(const NodeId& node) const {
  const MutexLock lock(mutex_);
  const auto found = peers_.find(node);
  return found != peers_.end() && found->second.is(Affiliation::Kind::co_member);
}

}  // namespace ferry::detail
