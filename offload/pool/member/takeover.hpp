#pragma once

#include "offload/pool/member/checkpoint_writer.hpp"
#include "offload/pool/member/member_registry.hpp"
#include "offload/pool/member/task_store.hpp"

namespace ferry::detail::pool {

/// Takes over this member's share of the tasks whose owners' leases have run out, those that it was
/// given, and its own from before a restart.
class Takeover {
 public:
  Takeover(Runtime& runtime, const Roster& roster, MemberRegistry& members, TaskStore& task_store,
           CheckpointWriter& writer, MemberCard own)
      : runtime_(runtime),
        roster_(roster),
        registry_(members),
        task_store_(task_store),
        writer_(writer),
        own_(std::move(own)) {}

  /// Any thread may call it.
  void look_soon() { job_.wake(); }
  void stop() { job_.stop(); }

 private:
  Time look();
  std::set<NodeId> still_alive(const std::vector<Ownership>& ownerships);
  void take_over(Ownership ownership);

  Runtime& runtime_;
  const Roster& roster_;
  MemberRegistry& registry_;
  TaskStore& task_store_;
  CheckpointWriter& writer_;
  MemberCard own_;
  RetryingJob job_{[this] { return look(); }};
};

}  // namespace ferry::detail::pool
