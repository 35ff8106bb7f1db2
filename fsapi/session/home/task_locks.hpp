#pragma once

#include <list>

#include "fsapi/session/messages.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// Knows which run of a recorded task has taken each lock on this node's files.
///
/// A lock lasts as long as its grant, and the task's journal keeps that grant for the replay. So a
/// replay could wait for ever for a lock that the lost run still held. The replay's first lock
/// request therefore ends all that the lost run took after the checkpoint. Any thread may call it.
class TaskLocks {
 public:
  /// As FileGrant::try_lock(). `grant` must be a FileGrant of this node.
  bool try_lock(const RemoteRef& grant, const LockRequest& request);
  /// As FileGrant::end_locks().
  void end_locks(const RemoteRef& grant);

 private:
  struct Taken {
    std::weak_ptr<const RefTarget> grant;
    RunPoint taker;
    bool is_flock = false;
    RangeSet ranges;
  };

  void end_superseded_by(const RunPoint& run);
  void note(const RemoteRef& grant, const LockRequest& granted);

  Mutex mutex_;
  std::list<Taken> taken_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
