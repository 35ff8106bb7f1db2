#pragma once

#include "actors/runtime/runtime.hpp"
#include "offload/pool/member/record_store.hpp"
#include "offload/pool/retrying_job.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail::pool {

/// Keeps the task store up to date with this member's tasks. It writes in the background: no task
/// waits for etcd or the volume. Any thread may call it.
class CheckpointWriter {
 public:
  CheckpointWriter(Runtime& runtime, RecordStore& task_store, MemberCard own)
      : runtime_(runtime), task_store_(task_store), own_(std::move(own)) {}
  ~CheckpointWriter() { stop({}); }

  /// Stores as many changed records as it can until `deadline`, and then stops.
  void stop(Time deadline);

  /// Notes that the task's recovery record has changed. Called under the runtime's lock.
  void changed(const Address& actor);

  [[nodiscard]] bool holds(const std::string& task) const;
  /// Goes on with a task whose ownership this member has just taken.
  void adopt(RecoveryRecord record, Term term);
  /// Ends this member's copy of each task that another member now owns, or whose device has stayed
  /// away for too long.
  void audit(const Ownerships& ownerships);

  /// Gives a waiting task to the member that `find_successor` names. Returns false if its
  /// recovery record is not stored yet. Failures throw.
  bool hand_over(const Address& actor,
                 const std::function<MemberCard(const Ownership&)>& find_successor);

  /// Why the task store is behind. Empty if it is not.
  [[nodiscard]] std::string problem() const;

 private:
  struct Task {
    Address actor;
    Term term = 0;
    bool has_predecessor = false;  ///< Objects of earlier terms may be left.
    bool is_first_store = true;
  };
  struct Entry : Task {
    bool is_dirty = false;
    bool is_busy = false;  ///< A job is working on a copy of the Task.
    Term lost_term = 0;    ///< A term in which another member has taken the task over.
    Time due;              ///< The next store starts no earlier.
    Time dirty_since;
    Time changed_at;
    Time detached_since = never;
  };

  Time start_jobs();
  void run_job(const std::string& name, Task task, Term lost_term);
  /// Returns false if the task has left.
  bool bring_up_to_date(const std::string& name, Task& task);
  bool take_ownership(const std::string& name, Task& task, const RecoveryRecord& record,
                      bool is_attached);

  Runtime& runtime_;
  RecordStore& task_store_;
  MemberCard own_;
  mutable Mutex mutex_;  ///< The runtime is never called under it.
  std::map<std::string, Entry> entries_ FERRY_GUARDED_BY(mutex_);
  std::size_t running_ FERRY_GUARDED_BY(mutex_) = 0;
  std::string problem_ FERRY_GUARDED_BY(mutex_);
  JobGroup jobs_;
  RetryingJob job_{[this] { return start_jobs(); }};
};

}  // namespace ferry::detail::pool
