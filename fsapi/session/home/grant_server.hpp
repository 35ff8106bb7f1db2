#pragma once

#include "actors/hosting/background.hpp"
#include "fsapi/session/home/task_locks.hpp"

namespace ferry::detail {

class Runtime;
namespace content {
class ContentCache;
}

/// The `ferry.grants` actor. A node has one, at a well-known address, so whoever holds a grant on
/// one of the node's files can reach the file's home without its File actor. It takes
/// ToGrantServer messages. It holds no file and outlasts the files, so `ferry ps` leaves it out.
/// Any thread may call it.
class GrantServer {
 public:
  GrantServer(Runtime& runtime, content::ContentCache& content)
      : runtime_(runtime), content_(content) {}

  static Address address_on(const NodeId& node);

  /// Starts the actor, unless that has been done.
  void start();
  /// Returns once the requests that wait in the background have been answered.
  void wait() { slow_requests_.wait(); }

  // For a session on this node, which needs no message. `grant` must be a FileGrant.
  bool try_lock(const RemoteRef& grant, const LockRequest& request) {
    return locks_.try_lock(grant, request);
  }
  void end_locks(const RemoteRef& grant) { locks_.end_locks(grant); }

 private:
  void handle(const ToGrantServer& message);

  Runtime& runtime_;
  content::ContentCache& content_;
  Mutex mutex_;
  bool has_started_ FERRY_GUARDED_BY(mutex_) = false;
  TaskLocks locks_;
  JobGroup slow_requests_;
};

}  // namespace ferry::detail
