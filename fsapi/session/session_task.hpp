#pragma once

#include <atomic>
#include <memory>

#include "actors/recovery/incarnation.hpp"
#include "fsapi/session/session_actor.hpp"

namespace ferry::detail {

/// Knows which task a session belongs to: the last one whose handler has used the session. That
/// task's other threads count as the task too. Any thread may call it.
class SessionTask {
 public:
  /// The task flushes `writer` before each checkpoint, and when the session leaves the task.
  SessionTask(Incarnation::Writer& writer, SessionActor& actor) : writer_(writer), actor_(actor) {}

  /// If this thread is running a task's handler, hands the session to that task.
  void adopt_caller();
  /// Takes the session from its task. The writer must call this before it is destroyed.
  void release();

  /// Null if no task has used the session.
  std::shared_ptr<Incarnation> get();
  /// Whether `home` keeps the journal of `task`, and so can undo its writes.
  static bool is_recorded_at(const Incarnation& task, const NodeId& home) {
    return task.is_recorded() && task.actor().home == home;
  }
  /// The task, if it is recorded at `home`. Otherwise null.
  std::shared_ptr<Incarnation> recorded_at(const NodeId& home);
  /// Whether the task is recorded, and this thread is running its handler.
  bool is_recorded_caller();
  /// Whether the task has Incarnation::Blocks.
  [[nodiscard]] bool has_blocks() const { return has_blocks_; }
  /// Whether the task has gone on elsewhere, so that the session must change nothing.
  bool is_over();

 private:
  Incarnation::Writer& writer_;
  SessionActor& actor_;
  std::atomic<const Incarnation*> latest_ = nullptr;  ///< Spares most uses the locks.
  std::atomic<bool> has_blocks_ = false;
  Mutex handover_mutex_;  ///< Held while the session changes tasks. It comes before `mutex_`.
  Mutex mutex_;
  std::shared_ptr<Incarnation> task_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
