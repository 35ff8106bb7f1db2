#pragma once

#include <map>
#include <mutex>

#include "actors/identity/keys.hpp"
#include "actors/identity/names.hpp"
#include "actors/identity/token.hpp"
#include "persistence/store.hpp"

namespace ferry::detail {

struct PeerRecord {
  std::string name;
  std::string public_key;
  std::string address;  ///< Empty if the peer dials this node.
  FERRY_FIELDS(name, public_key, address)
};

/// Who this node is and whom it trusts. Each change is on disk before it takes effect.
/// Any thread may call it. Failures throw.
class Roster final : public Names {
 public:
  /// Makes the node's key pair on first use.
  explicit Roster(Store& store);

  [[nodiscard]] const KeyPair& keys() const { return keys_; }
  [[nodiscard]] const NodeId& id() const { return id_; }

  /// Counts one more start of the node, and returns a number higher than it ever has.
  std::uint64_t count_start();

  /// The HOST:PORT that the node last listened on, for invites made while it is stopped.
  [[nodiscard]] std::string last_address() const;
  void set_last_address(const std::string& address);

  /// Sorted by name.
  [[nodiscard]] std::vector<PeerRecord> peers() const;
  /// Throws unless `name` is a valid name, and free or already that of `public_key`.
  void check_name(const std::string& name, const std::string& public_key) const;
  void add(const PeerRecord& peer);
  /// Adds it under a free name like its own, or if it is known sets only its address.
  void introduce(PeerRecord peer);
  NodeId forget(const std::string& name);

  /// The store keeps only the public half of the token's key.
  Token invite(std::chrono::seconds lifetime, std::chrono::seconds now);
  /// Whether `node` is the key of an invite that has not expired. A used one may still connect,
  /// only to be told that it is used.
  [[nodiscard]] bool is_invited(const NodeId& node, std::chrono::seconds now) const;
  /// Uses up an invite and adds the peer, in one commit, under a free name like the one it wants.
  PeerRecord redeem(const NodeId& invite, const std::string& public_key,
                    const std::string& wanted_name, std::chrono::seconds now);

  [[nodiscard]] Result<NodeId> resolve(std::string_view name) const override;
  [[nodiscard]] std::string name_of(const NodeId& node) const override;
  [[nodiscard]] bool is_peer(const NodeId& node) const override;

 private:
  struct Invite {
    NodeId key;
    std::chrono::seconds expires{};
    bool used = false;
    FERRY_FIELDS(key, expires, used)
  };

  [[nodiscard]] Result<NodeId> find_peer(std::string_view name) const;
  [[nodiscard]] std::string free_name(const std::string& wanted) const;

  Store& store_;
  KeyPair keys_;
  NodeId id_;
  mutable std::recursive_mutex mutex_;
  std::map<NodeId, PeerRecord> peers_;
  std::map<NodeId, Invite> invites_;
};

/// Why `name` cannot name a node, if it cannot.
Result<> check_node_name(std::string_view name);

}  // namespace ferry::detail
