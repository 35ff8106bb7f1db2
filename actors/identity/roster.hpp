#pragma once

#include <atomic>
#include <map>
#include <set>

#include "actors/identity/keys.hpp"
#include "actors/identity/names.hpp"
#include "actors/identity/rights.hpp"
#include "actors/identity/token.hpp"
#include "actors/wire/pool_card.hpp"
#include "persistence/base/mutex.hpp"
#include "persistence/state/store.hpp"

namespace ferry::detail {

class SharedStore;

/// A paired device.
struct PeerRecord {
  std::string name;
  std::string public_key;
  std::string address;  ///< Empty if the peer dials this node.
  Later<Affiliation> pool;
  Later<PeerRights> limited_to;  ///< Nothing for a peer that has all rights.

  [[nodiscard]] PeerRights rights() const { return limited_to.value_or(PeerRights::all()); }
  void set_rights(const PeerRights& rights) {
    limited_to = rights.is_all() ? Later<PeerRights>() : Later<PeerRights>{rights};
  }
  [[nodiscard]] bool is(Affiliation::Kind kind) const { return pool && pool->kind == kind; }
  [[nodiscard]] bool is_member_of(std::string_view alias) const {
    return is(Affiliation::Kind::member) && pool->pool == alias;
  }
  bool operator==(const PeerRecord&) const = default;
  FERRY_FIELDS(name, public_key, address, pool, limited_to)
};

/// Who this node is and whom its device trusts. Each change is on disk before it takes effect.
/// Any thread may call it. Looking up a peer or an invite never waits for the disk. Failures throw.
///
/// What takes a NodeId takes that of any node of a device.
class Roster final : public Names {
 public:
  /// Makes the device's key pair on first use. `number` is this node's on the device. If `store` is
  /// a SharedStore, other processes may have rosters on it too.
  explicit Roster(Store& store, std::uint32_t number = 0);
  /// For a worker, which must not have the secret key.
  Roster(Store& store, std::string public_key, std::uint32_t number);

  /// Gives `to` the device's key pair, peers and invites: those that Ferry 0.1 kept in the node's
  /// store `from`, or else new ones. It does that only once for each `from`, and throws if `to` is
  /// empty again.
  static void migrate(Store& from, SharedStore& to);
  [[nodiscard]] static bool exists_in(const Store& store);

  [[nodiscard]] const KeyPair& keys() const { return keys_; }
  [[nodiscard]] const NodeId& id() const { return id_; }
  /// The id of this device's main node, by which peers know the device.
  [[nodiscard]] const NodeId& main_node() const { return main_node_; }

  /// The main node of the device that `node` is of, which is this one or a peer.
  [[nodiscard]] NodeId main_node_of(const NodeId& node) const;

  /// Takes in the changes that other processes have made.
  void reload();
  /// `announce` runs after each change that this object makes to the peers or invites, with no lock
  /// held.
  void announce_with(std::function<void()> announce);
  /// `revoke` runs when a device has lost a right or is forgotten. It must not change the roster.
  void revoke_with(std::function<void(const NodeId&)> revoke);

  /// Counts one more start of the node, and returns a number higher than all earlier ones.
  std::uint64_t count_start();
  [[nodiscard]] std::uint64_t starts() const;

  /// The HOST:PORT that the node last listened on, for invites made while it is stopped.
  [[nodiscard]] std::string last_address() const;
  void set_last_address(const std::string& address);

  /// Sorted by name.
  [[nodiscard]] std::vector<PeerRecord> peers() const;
  /// Throws unless `name` is a valid name, and free or already that of `public_key`.
  void check_name(const std::string& name, const std::string& public_key) const;
  void add(const PeerRecord& peer);
  /// Adds `peer` under a free name like its own. For a known peer it sets only the address. That
  /// counts as a change even if the address is the same, so that the peer is dialled again.
  void introduce(PeerRecord peer);
  /// Does nothing if `node` is no peer.
  void change_rights(const NodeId& node,
                     const std::function<PeerRights(const PeerRights&)>& change);
  /// This device's nodes have all rights, except its workers, which like strangers have none.
  [[nodiscard]] PeerRights rights_of(const NodeId& node) const;
  /// The name of a device that dials this one stands for a node of it that is connected.
  void set_connected(const NodeId& node, bool is_connected);
  /// Removes a peer. A pool's name stands for all its members.
  void forget(const std::string& name);
  [[nodiscard]] std::optional<PeerRecord> find(const NodeId& node) const;

  /// In one commit, it forgets the peers that `is_stale` picks, and then adds or updates `peers`.
  /// A known one keeps its name, and a new one gets a free name like its own.
  void revise(std::vector<PeerRecord> peers,
              const std::function<bool(const PeerRecord&)>& is_stale);
  /// `card` as a member of the pool that this node calls `alias`.
  [[nodiscard]] PeerRecord member_of(const std::string& alias, const MemberCard& card) const;

  /// Adds `cards` as members of the pool `alias`, and forgets the peers in `spare`. It does nothing
  /// once the pool is forgotten, and leaves alone a node that is paired in another way.
  void introduce_members(const std::string& alias, const std::vector<MemberCard>& cards,
                         const std::set<NodeId>& spare);

  /// `notify` runs under the roster's lock when there are changes to take. An empty one ends the
  /// watch. To a new watcher every peer is a change.
  void watch(std::function<void()> notify);
  /// The peers that were added, changed or forgotten since the last call. It takes no lock
  /// if there are none.
  std::set<NodeId> take_changes();

  /// For a member of `pool`: each node that joins this one then becomes a device of the pool.
  /// `greet` is called for each, while the roster cannot change, and returns the members that the
  /// device should know. It must not change the roster.
  using Greeter = std::function<std::vector<MemberCard>(const NodeId&)>;
  void greet_with(std::string pool, Greeter greet);

  /// The store keeps only the public half of the token's key.
  Token invite(std::chrono::seconds lifetime, std::chrono::seconds now,
               const PeerRights& rights = PeerRights::all());
  /// Whether `node` is the key of an invite that has not expired. A used one may still connect,
  /// only to be told that it is used.
  [[nodiscard]] bool is_invited(const NodeId& node, std::chrono::seconds now) const;
  /// Uses up an invite and adds the peer, in one commit, under a free name like the one it wants.
  PeerRecord redeem(const NodeId& invite, const std::string& public_key,
                    const std::string& wanted_name, std::chrono::seconds now);
  /// After redeem(): the members that `newcomer` should know. Empty unless this node is a member of
  /// a pool.
  std::vector<MemberCard> greet(const NodeId& newcomer);

  [[nodiscard]] Result<NodeId> resolve(std::string_view name) const override;
  [[nodiscard]] std::string name_of(const NodeId& node) const override;
  [[nodiscard]] bool is_peer(const NodeId& node) const override;
  [[nodiscard]] NodeId supervisor_of(const NodeId& node) const override;
  [[nodiscard]] bool may_send_tasks(const NodeId& node) const override;
  [[nodiscard]] bool may_use_service(const NodeId& node,
                                     const std::string& service) const override {
    return rights_of(node).may_use(service);
  }
  [[nodiscard]] bool is_pool(std::string_view name) const override;
  [[nodiscard]] std::string pool_of(const NodeId& node) const override;
  [[nodiscard]] bool keeps_tasks(const NodeId& node) const override;
  [[nodiscard]] bool is_co_member(const NodeId& node) const override;

 private:
  struct Invite {
    NodeId key;
    std::chrono::seconds expires{};
    bool used = false;
    Later<PeerRights> rights;
    FERRY_FIELDS(key, expires, used, rights)
  };
  class Change;

  using Peers = std::map<NodeId, PeerRecord>;

  [[nodiscard]] Peers copy_peers() const FERRY_EXCLUDES(mutex_);
  void load() FERRY_REQUIRES(change_mutex_);
  void commit(const std::vector<Store::Change>& changes) FERRY_REQUIRES(change_mutex_);
  /// Makes `peers` take effect.
  void publish(Peers peers) FERRY_REQUIRES(change_mutex_);
  void commit_peer(const PeerRecord& peer) FERRY_REQUIRES(change_mutex_);
  void commit_revision(std::vector<PeerRecord> peers,
                       const std::function<bool(const PeerRecord&)>& is_stale)
      FERRY_REQUIRES(change_mutex_);
  void note_change(const NodeId& peer) FERRY_REQUIRES(mutex_);
  [[nodiscard]] Result<NodeId> find_peer(std::string_view name) const FERRY_REQUIRES(mutex_);
  [[nodiscard]] NodeId connected_node_of(const NodeId& main_node) const FERRY_REQUIRES(mutex_);

  Store& store_;
  SharedStore* shared_store_;  ///< Null unless `store_` is one.
  KeyPair keys_;
  NodeId main_node_;
  NodeId id_;
  /// Held for all of a change, across its commit. It comes before `mutex_`.
  Mutex change_mutex_;
  /// Never held while the disk is used, as the network thread takes it. Changing `peers_` or
  /// `invites_` takes both locks.
  mutable Mutex mutex_;
  Peers peers_ FERRY_GUARDED_BY(mutex_);
  std::map<NodeId, Invite> invites_ FERRY_GUARDED_BY(mutex_);
  std::set<NodeId> connected_ FERRY_GUARDED_BY(mutex_);
  /// The revision of `shared_store_` that `peers_` and `invites_` are from.
  std::uint64_t revision_ FERRY_GUARDED_BY(change_mutex_) = 0;
  bool has_news_ FERRY_GUARDED_BY(change_mutex_) = false;  ///< `announce_` is due.
  std::function<void()> announce_ FERRY_GUARDED_BY(change_mutex_);
  std::function<void(const NodeId&)> revoke_ FERRY_GUARDED_BY(change_mutex_);
  std::string own_pool_ FERRY_GUARDED_BY(change_mutex_);
  Greeter greet_ FERRY_GUARDED_BY(change_mutex_);
  std::function<void()> notify_ FERRY_GUARDED_BY(mutex_);
  std::set<NodeId> changes_ FERRY_GUARDED_BY(mutex_);
  std::atomic<bool> has_changes_ = false;
};

/// Why `name` cannot name a node, if it cannot.
Result<> check_node_name(std::string_view name);

}  // namespace ferry::detail
