// The interfaces through which the file layer and the offload layer plug into a Runtime.
#pragma once

#include "actors/protocol/effects.hpp"
#include "actors/recovery/archive.hpp"
#include "actors/recovery/incarnation.hpp"

namespace ferry::detail {

/// What the file layer keeps on a node.
class Extension : public TaskFiles {
 public:
  /// Called with no lock held, before anything of the peer's next session. At shutdown it is called
  /// once with an empty `peer`.
  virtual void peer_lost(const NodeId& peer, const Error& cause) = 0;
  /// A number that rises when anything changes on this node's disk that another node may have
  /// cached, or 0 if it is not known just now. It goes with each message to a task on another node,
  /// whose cache then need not ask whether it is up to date. Called under the runtime's lock.
  virtual std::uint64_t disk_version() = 0;

  /// On the host of a task that was spawned as detached. Failures throw.
  virtual std::unique_ptr<Incarnation::Blocks> restore_blocks(const SavedBlocks& saved) = 0;
  /// On its home: makes the writes of SavedBlocks::dirty, as the task's own in `epoch`. It fails if
  /// what the task has read without its home has changed since.
  virtual Result<> write_blocks(const Address& task, Epoch epoch, const Payload& dirty) = 0;
};

/// What joins a node to the pools that it uses, and to the one that it is a member of.
struct PoolHooks {
  // These are called on a thread that may wait.
  std::function<Result<NodeId>(const effect::ChooseHost&)> choose;
  std::function<Result<>(const Address&)> shift;
  // These are called under the runtime's lock.
  std::function<void()> find_missing_tasks;
  std::function<void(const NodeId&)> link_changed;
  std::function<void(const Address&)> record_changed;  ///< Only for a member that keeps tasks.
};

/// Runs the processes of a node's workers.
class WorkerSupervisor {
 public:
  virtual ~WorkerSupervisor() = default;
  /// These two are called under the runtime's lock.
  virtual void start(const effect::StartWorker& worker) = 0;
  virtual void stop(const effect::StopWorker& worker) = 0;
  /// Called with no lock held before frames of `worker` are taken in, so that what it has printed
  /// can go ahead of its answers.
  virtual void before_frames_of(const NodeId& worker) = 0;
};

/// Decides for the actors that are moved to "auto".
class AutoPlacer {
 public:
  virtual ~AutoPlacer() = default;
  /// Chooses and moves, on a thread that may wait.
  virtual Result<> place(const Address& actor) = 0;
  /// Chooses for a function's actor, which is frozen before its first move. It may wait.
  virtual Result<NodeId> choose(const effect::ChooseHost& choice) = 0;
  /// Chooses a node for many calls of a function, given those that work on them already. It names
  /// one of those if no other would help. It may wait.
  virtual Result<NodeId> choose_helper(const std::string& type,
                                       const std::vector<NodeId>& working) = 0;
  /// These two are called under the runtime's lock.
  virtual void learn(const effect::ReportUsage& report) = 0;
  virtual void watch(const Address& actor) = 0;
  /// Stores what learn() was told, on a thread that may wait.
  virtual void save() = 0;
};

}  // namespace ferry::detail
