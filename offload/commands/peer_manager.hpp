#pragma once

#include "actors/identity/roster.hpp"
#include "ferry/node_options.hpp"

namespace ferry::detail {

class Runtime;
namespace pool {
class Member;
class Pools;
}  // namespace pool

/// Makes and ends a node's pairings, for both the API and the commands. Any thread may call it.
/// Failures throw.
class PeerManager {
 public:
  struct Services {
    const NodeOptions& options;
    Roster& roster;
    Runtime* runtime;      ///< Null if only the data directory is open.
    pool::Pools* pools;    ///< Null if `runtime` is.
    pool::Member* member;  ///< Null unless the node is a member of a pool.
    /// Where a resident node listens, which is empty if it only dials out. Nothing if the node runs
    /// only for commands.
    std::optional<std::string> address;
  };

  explicit PeerManager(Services services) : node_(std::move(services)) {}

  [[nodiscard]] std::string invite(std::chrono::seconds lifetime,
                                   const PeerRights& rights = PeerRights::all()) const;
  [[nodiscard]] PeerRecord join(const std::string& token, const std::string& name,
                                const std::string& address) const;
  void forget(const std::string& name) const;
  /// Returns the peer as it then is.
  [[nodiscard]] PeerRecord set_address(const std::string& name, const std::string& address) const;
  /// A pool's name stands for all its members. Returns the peer as it then is.
  [[nodiscard]] PeerRecord change_rights(
      const std::string& name, const std::function<PeerRights(const PeerRights&)>& change) const;

  /// Where the node listens, or else where it is expected to. Empty if that is unknown.
  [[nodiscard]] std::string address_to_invite_to() const;

 private:
  /// Throws unless the node is a running member of a pool.
  [[nodiscard]] pool::Member& member() const;

  Services node_;
};

}  // namespace ferry::detail
