#pragma once

#include <atomic>
#include <map>
#include <set>

#include "actors/identity/keys.hpp"
#include "actors/identity/names.hpp"
#include "actors/identity/token.hpp"
#include "actors/wire/pool_card.hpp"
#include "persistence/base/mutex.hpp"
#include "persistence/state/store.hpp"

namespace ferry::detail {

struct PeerRecord {
  std::string name;
  std::string public_key;
  std::string address;  ///< Empty if the peer dials this node.
  Later<Affiliation> pool;

  [[nodiscard]] bool is(Affiliation::Kind kind) const { return pool && pool->kind == kind; }
  [[nodiscard]] bool is_member_of(std::string_view alias) const {
    return is(Affiliation::Kind::member) && pool->pool == alias;
  }
  bool operator==(const PeerRecord&) const = default;
  FERRY_FIELDS(name, public_key, address, pool)
};

/// Who this node is and whom it trusts. Each change is on disk before it takes effect.
/// Any thread may call it. Looking up a peer or an invite never waits for the disk. Failures throw.
class Roster final : public Names {
 public:
  /// Makes the node's key pair on first use.
  explicit Roster(Store& store);

  [[nodiscard]] const KeyPair& keys() const { return keys_; }
  [[nodiscard]] const NodeId& id() const { return id_; }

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
  Token invite(std::chrono::seconds lifetime, std::chrono::seconds now);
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
  [[nodiscard]] bool is_pool(std::string_view name) const override;
  [[nodiscard]] std::string pool_of(const NodeId& node) const override;
  [[nodiscard]] bool keeps_tasks(const NodeId& node) const override;
  [[nodiscard]] bool is_co_member(const NodeId& node) const override;

 private:
  struct Invite {
    NodeId key;
    std::chrono::seconds expires{};
    bool used = false;
    FERRY_FIELDS(key, expires, used)
  };

  using Peers = std::map<NodeId, PeerRecord>;

  [[nodiscard]] Peers copy_peers() const FERRY_EXCLUDES(mutex_);
  void commit_peer(const PeerRecord& peer) FERRY_REQUIRES(change_mutex_);
  void commit_revision(std::vector<PeerRecord> peers,
                       const std::function<bool(const PeerRecord&)>& is_stale)
      FERRY_REQUIRES(change_mutex_);
  void note_change(const NodeId& peer) FERRY_REQUIRES(mutex_);
  [[nodiscard]] Result<NodeId> find_peer(std::string_view name) const FERRY_REQUIRES(mutex_);

  Store& store_;
  KeyPair keys_;
  NodeId id_;
  /// Held for all of a change, across its commit. It comes before `mutex_`.
  Mutex change_mutex_;
  /// Never held while the disk is used, as the network thread takes it. Changing `peers_` or
  /// `invites_` takes both locks.
  mutable Mutex mutex_;
  Peers peers_ FERRY_GUARDED_BY(mutex_);
  std::map<NodeId, Invite> invites_ FERRY_GUARDED_BY(mutex_);
  std::string own_pool_ FERRY_GUARDED_BY(change_mutex_);
  Greeter greet_ FERRY_GUARDED_BY(change_mutex_);
  std::function<void()> notify_ FERRY_GUARDED_BY(mutex_);
  std::set<NodeId> changes_ FERRY_GUARDED_BY(mutex_);
  std::atomic<bool> has_changes_ = false;
};

/// Why `name` cannot name a node, if it cannot.
Result<> check_node_name(std::string_view name);

}  // namespace ferry::detail
