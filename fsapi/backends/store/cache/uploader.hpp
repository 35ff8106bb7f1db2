#pragma once

#include "actors/hosting/background.hpp"
#include "fsapi/backends/store/cache/merger.hpp"
#include "fsapi/backends/store/cache/store_link.hpp"
#include "fsapi/backends/store/planner/upload_planner.hpp"
#include "fsapi/backends/store/reintegration.hpp"

namespace ferry::detail {

/// Runs the operations that the UploadPlanner asks for, each as a background job, and lets callers
/// wait until the store has their changes.
class Uploader {
 public:
  /// Merges the store's listing of a directory into the catalog.
  using ListDirectory = std::function<void(CacheLock&, const ItemPtr&)>;

  Uploader(CacheMonitor& monitor, JobGroup& jobs, Catalog& catalog, UploadQueue& queue,
           const Origins& origins, UploadPlanner& planner, CacheStorage& storage, StoreLink& link,
           Merger& merger, ListDirectory list_directory);

  /// Has the planner asked for work at `time`, at the latest.
  void wake_at(Time time) { scheduler_.wake_at(time); }
  /// Starts no more operations. The caller must not hold the lock.
  void stop() { scheduler_.stop(); }

  /// Sends all at or below `top` now, whatever the back-off, and returns once the store has it.
  void send_all(CacheLock& lock, const std::string& top, Rewrites rewrites)
      FERRY_REQUIRES(cache_mutex);
  /// As send_all(), unless the mode or a dead link holds changes back: then it returns why.
  std::optional<Error> flush(CacheLock& lock, const std::string& top) FERRY_REQUIRES(cache_mutex);
  /// Returns once it is certain under which path the store has `item`.
  void await_moves(CacheLock& lock, const Item& item) FERRY_REQUIRES(cache_mutex);

 private:
  /// Expedites the changes below `top`, waits for them, and throws a failure that one still has.
  void try_to_send(CacheLock& lock, const std::string& top, Rewrites rewrites)
      FERRY_REQUIRES(cache_mutex);
  /// Returns when to look again.
  Time start_due_jobs();
  /// Has the catalog's doubts settled in the background, if that is due. Returns when to look
  /// again.
  Time start_settling() FERRY_REQUIRES(cache_mutex);
  void settle(CacheLock& lock) FERRY_REQUIRES(cache_mutex);
  void start(UploadJob job) FERRY_REQUIRES(cache_mutex);
  void run(UploadJob job);
  void send(CacheLock& lock, UploadJob& job) FERRY_REQUIRES(cache_mutex);
  /// Null if the planner has ended the job instead.
  std::shared_ptr<FrozenBlob> freeze_contents(CacheLock& lock, UploadJob& job)
      FERRY_REQUIRES(cache_mutex);
  ReintegrationContext make_context() FERRY_REQUIRES(cache_mutex);

  CacheMonitor& monitor_;
  JobGroup& jobs_;
  Catalog& catalog_ FERRY_GUARDED_BY(cache_mutex);
  UploadQueue& queue_ FERRY_GUARDED_BY(cache_mutex);
  const Origins& origins_ FERRY_GUARDED_BY(cache_mutex);
  UploadPlanner& planner_ FERRY_GUARDED_BY(cache_mutex);
  CacheStorage& storage_;
  StoreLink& link_;
  Merger& merger_;
  ListDirectory list_directory_;
  bool is_settling_ FERRY_GUARDED_BY(cache_mutex) = false;
  RecurringJob scheduler_{[this] { return start_due_jobs(); }};
};

}  // namespace ferry::detail
