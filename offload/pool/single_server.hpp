#pragma once

#include "offload/pool/member/checkpoint_writer.hpp"

namespace ferry::detail::pool {

/// A pool of one member, whose store is the node's own disk. It keeps the tasks that were spawned
/// as detached, on a node that has no pool with checkpoints. Any thread may call it.
class SingleServer {
 public:
  SingleServer(Runtime& runtime, const Roster& roster, Store& store, std::chrono::seconds absence);

  /// PoolHooks::record_changed. The runtime must shut down before this object is destroyed.
  void record_changed(const Address& actor);
  /// Goes on with the tasks of the node's last run. Call it before the runtime starts. A member of
  /// a pool has a finder already.
  void start(bool serves_finder);
  /// Stores what the tasks have done by `deadline`. Call it before the other actors go home.
  void stop(Time deadline);

 private:
  void resume(const std::string& task);
  Time drop_overdue();

  Runtime& runtime_;
  const Roster& roster_;
  Store& store_;
  const std::chrono::seconds absence_;
  std::unique_ptr<RecordStore> records_;
  CheckpointWriter writer_;
  std::atomic<bool> has_had_tasks_ = false;
  RetryingJob audit_{[this] { return drop_overdue(); }};
};

}  // namespace ferry::detail::pool
