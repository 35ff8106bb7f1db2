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

  [[nodiscard]] std::string invite(std::chrono::seconds lifetime) const;
  [[nodiscard]] PeerRecord join(const std::string& token, const std::string& name,
                                const std::string& address) const;
  void forget(const std::string& name) const;

  /// Where the node listens, or else where it is expected to. Empty if that is unknown.
  [[nodiscard]] std::string address_to_invite_to() const;

 private:
  Services node_;
};

}  // namespace ferry::detail
