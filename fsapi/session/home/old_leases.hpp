#pragma once

#include <map>
#include <set>

#include "actors/base/clock.hpp"
#include "ferry/detail/behavior.hpp"
#include "persistence/base/mutex.hpp"
#include "persistence/state/store.hpp"

namespace ferry::detail {

struct Message;

/// Keeps a home that has restarted from using its files while a peer that is cut off may still read
/// them under a lease from the run before. Any thread may call it.
class OldLeases {
 public:
  OldLeases(Runtime& runtime, Store& store);

  /// Call it before `peer` is sent a lease.
  void note(const NodeId& peer, Duration lease);

  /// Returns once each such lease has ended, or its holder is known to have dropped it.
  void wait_out();

 private:
  bool has_dropped_leases(const NodeId& peer, Time deadline);
  /// Whether `peer` is a worker whose process has ended, as most do with their app's run.
  bool is_ended_worker(const NodeId& peer, Time deadline);
  /// A link that is up is no proof: a peer with a stalled disk may not have acted on the loss yet.
  bool has_answered(const NodeId& peer, Time deadline);
  /// Whether the node that `question` is for is connected, and answers Errc::actor_gone in time.
  bool answers_gone(Message question, Time deadline);

  Runtime& runtime_;
  Store& store_;
  std::map<NodeId, Time> earlier_;  ///< When each peer's lease from the run before ends.
  Mutex mutex_;
  std::map<NodeId, Time> noted_until_ FERRY_GUARDED_BY(mutex_);
  std::set<NodeId> dropped_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
