#pragma once

#include "actors/runtime/runtime.hpp"
#include "ferry/node_options.hpp"
#include "persistence/state/data_directory.hpp"

namespace ferry::detail {

class AutoPlacement;
class Checkpointer;
class ExecService;
class KnownDirectories;
class Membership;
class OpenTrees;
class Remotes;
class ShareService;
namespace pool {
class Member;
class Pools;
}  // namespace pool

/// A data directory that this process holds, and the node that runs on it, if one does. Both
/// ferry::Node and the ferry command work through it. Any thread may call it. Failures throw.
class Station {
 public:
  /// A node that runs for one command does not listen, load actor types or run programs.
  enum class Role : std::uint8_t { node, command };

  /// `options.data` must be set. Waits for `patience` if another process holds it.
  Station(const NodeOptions& options, std::chrono::milliseconds patience);
  Station(const Station&) = delete;
  Station& operator=(const Station&) = delete;
  ~Station();

  void start(Role role);
  void stop();

  std::string invite(std::chrono::seconds lifetime);
  PeerRecord join(const std::string& token, const std::string& name, const std::string& address);
  void forget(const std::string& name);

  [[nodiscard]] const NodeOptions& options() const { return options_; }
  [[nodiscard]] const Store& store() const { return directory_.store(); }
  [[nodiscard]] const Roster& roster() const { return roster_; }
  /// Null unless it was started.
  [[nodiscard]] Runtime* runtime() const { return runtime_.get(); }

  [[nodiscard]] KnownDirectories& directories() const { return *directories_; }
  [[nodiscard]] Checkpointer& memory() const { return *memory_; }
  [[nodiscard]] Remotes& remotes() const { return *remotes_; }
  [[nodiscard]] OpenTrees& open_trees() const { return *open_trees_; }
  /// Only once it has been started.
  [[nodiscard]] Membership& locker() const { return *locker_; }
  [[nodiscard]] pool::Pools& pools() const { return *pools_; }
  /// Null unless it runs as a member of a pool.
  [[nodiscard]] pool::Member* member() const { return member_.get(); }
  [[nodiscard]] bool is_resident() const { return role_ == Role::node; }
  /// Loads the libraries in its options, which a node for one command does only if it needs them.
  void load_libraries() const;
  [[nodiscard]] bool runs_programs() const { return programs_ != nullptr; }
  [[nodiscard]] AutoPlacement& auto_placement() const { return *auto_placement_; }

  [[nodiscard]] LinkStatus link_to(const NodeId& peer) const;
  [[nodiscard]] const std::string& address() const { return address_; }
  /// Where the node listens, or else where it is expected to. Empty if that is unknown.
  [[nodiscard]] std::string address_to_invite_to() const;

 private:
  PoolHooks set_up_pools();

  NodeOptions options_;
  DataDirectory directory_;
  Roster roster_;
  std::shared_ptr<KnownDirectories> directories_;
  std::shared_ptr<Remotes> remotes_;
  std::shared_ptr<Checkpointer> memory_;
  std::unique_ptr<OpenTrees> open_trees_;
  std::shared_ptr<Runtime> runtime_;
  std::unique_ptr<ShareService> shares_;
  std::unique_ptr<ExecService> programs_;
  std::unique_ptr<Membership> locker_;
  std::shared_ptr<AutoPlacement> auto_placement_;
  std::unique_ptr<pool::Pools> pools_;
  std::unique_ptr<pool::Member> member_;
  Role role_ = Role::command;
  std::string address_;
  mutable std::mutex mutex_;
  bool running_ = false;
};

}  // namespace ferry::detail
