#pragma once

#include "actors/hosting/background.hpp"
#include "fsapi/delegations/server/delegation_table.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// A node's DelegationTable, with the lock that guards it and the means to wake whoever waits for
/// it. Any thread may call it.
class DelegationManager {
 public:
  using Holder = DelegationTable::Holder;

  /// Registers a cache. `wake` is called, under the manager's lock, when the cache has recalls to
  /// be sent or a reservation that may now run. It must neither block nor call the manager.
  Holder add_cache(std::function<void()> wake);
  /// Ends the cache's delegations and reservations.
  void remove_cache(Holder holder);
  /// False if nothing can need a recall: no cache is connected, or the node has shut down.
  [[nodiscard]] bool has_caches() const;

  /// As DelegationTable::try_run(). It also wakes the caches from which it recalls.
  bool try_run(DelegationTable::Reservation reservation, bool is_polite = false);

  /// For changes that may let another reservation run, such as the end of a reservation or of a
  /// delegation.
  void update(const std::function<void(DelegationTable&)>& change);

  /// For all other changes, and for questions.
  template <class Use>
  auto with_table(const Use& use) {
    const MutexLock lock(mutex_);
    return use(table_);
  }

  /// Returns at once. A background job recalls the delegations on `inode` that conflict with
  /// `mode`, and calls `then` before any can be given again.
  void recall_in_background(const InodeKey& inode, Mode mode, std::function<void()> then);

  /// From now on no RecallGuard waits. Returns once the background recalls have ended.
  void shut_down();

 private:
  friend class RecallGuard;

  bool try_run_locked(DelegationTable::Reservation reservation, bool is_polite)
      FERRY_REQUIRES(mutex_);
  void wake_waiting() FERRY_REQUIRES(mutex_);

  mutable Mutex mutex_;
  CondVar changed_;
  DelegationTable table_ FERRY_GUARDED_BY(mutex_);
  std::map<Holder, std::function<void()>> wakers_ FERRY_GUARDED_BY(mutex_);
  Holder last_holder_ FERRY_GUARDED_BY(mutex_) = DelegationTable::native;
  bool has_shut_down_ FERRY_GUARDED_BY(mutex_) = false;
  JobGroup recalls_;
};

/// Lets this node work on its own disk. The guard recalls the delegations that conflict with the
/// work, and no cache gets them again while the guard lasts.
///
/// A thread has one guard at a time. While it has one, it must not use a session or
/// HomeDisk::command(), which may wait for a recall of their own.
class RecallGuard {
 public:
  explicit RecallGuard(DelegationManager& manager);
  RecallGuard(const RecallGuard&) = delete;
  RecallGuard& operator=(const RecallGuard&) = delete;
  ~RecallGuard();

  /// Returns once no cache has a delegation that conflicts with `needs`.
  void recall(const DelegationTable::Needs& needs);
  /// Does so for reading each inode on `path`, and for `mode` on the last inode and its directory.
  void recall_path(int directory, const std::string& path, Mode mode);
  /// False if no cache was connected when the guard was made. The guard then covers every inode,
  /// and its recalls cost nothing.
  [[nodiscard]] bool has_caches() const { return has_caches_; }

 private:
  DelegationManager& manager_;
  DelegationTable::Reservation reservation_ = 0;
  bool has_caches_ = false;
};

}  // namespace ferry::detail
