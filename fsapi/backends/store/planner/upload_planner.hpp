#pragma once

#include "ferry/object_store.hpp"
#include "fsapi/backends/store/operations.hpp"
#include "fsapi/backends/store/planner/origins.hpp"
#include "fsapi/backends/store/reintegration.hpp"

namespace ferry::detail {

/// An operation that the planner has started, until it is told how the operation ended.
struct UploadJob {
  ItemPtr item;
  StoreOperation operation;
  bool needs_contents = false;  ///< The operation reads the file: see take_contents().
  std::uint64_t sync_round = 0;

  // The file as take_contents() found it.
  std::uint64_t generation = 0;
  bool is_incomplete = false;
  std::optional<FilePatch> patch;
  RangeSet missing;

  // Set by whoever runs the job, before succeeded().
  std::uint64_t contents_size = 0;
  bool is_being_edited = false;  ///< A write to the file has begun, and is not recorded yet.

  /// After take_contents(): describes `blob` to reintegrate(), but for its digest. The bytes that
  /// the blob lacks are read from `store`. This job and `store` must outlast `context`.
  void give_contents(ReintegrationContext& context, const Upload& blob, ObjectStore& store) const;
};

/// Turns the differences between items and their origins into operations for the store, in an order
/// that keeps one rule: the store loses the old version of a file only after it has confirmed the
/// new one. A state machine without I/O, locks or a clock.
///
/// For each job from next() or inquire(), the caller must in this order:
/// 1. call take_contents() while no write can happen, if the job needs contents;
/// 2. call record_attempt(), and commit the catalog as durably as that says;
/// 3. run the operation, by reintegrate();
/// 4. call succeeded(), or failed() after a failure in any step.
/// For a List, it merges the directory's listing into the catalog and calls listed() instead.
class UploadPlanner {
 public:
  struct LinkState {
    Time background_from = never;  ///< From when changes that are not urgent may be sent.
    bool is_failing = false;
  };
  struct Next {
    std::optional<UploadJob> job;
    /// Without a job: when to ask again, unless an item is queued or a job ends before.
    Time due = never;
  };

  UploadPlanner(Catalog& catalog, UploadQueue& queue, Origins& origins)
      : catalog_(catalog), queue_(queue), origins_(origins) {}

  /// Queues the changes that a freshly loaded catalog has from earlier runs.
  void recover();
  void set_features(const StoreFeatures& features);
  /// Clears all failures, so that each change gets another try, and makes `items` urgent.
  void begin_sync(const std::vector<ItemPtr>& items);

  /// While the catalog has doubts there is no job: the caller must settle them, once none runs.
  /// No two calls that return a job may have the same `now.wall`.
  Next next(Instant now, LinkState link);
  [[nodiscard]] bool has_running_jobs() const { return running_ > 0; }
  /// Ends a sync that waits for doubts, because the store could not be asked about them.
  void fail_sync(const Error& error);
  /// Starts an inquiry out of turn. `item` must have an attempt, and must not be busy.
  UploadJob inquire(const ItemPtr& item);

  /// Returns false, and ends the job, if a writer has begun to rewrite the file since next().
  [[nodiscard]] bool take_contents(UploadJob& job, Time now);
  /// Nothing, if the operation changes nothing in the store and so needs no commit.
  std::optional<Store::Survives> record_attempt(const UploadJob& job, const std::string& digest);
  /// Returns the conflict that it has added to the catalog, if any.
  std::optional<Conflict> succeeded(const UploadJob& job, OperationResult result, Instant now);
  void listed(const UploadJob& job, Time now);
  void failed(const UploadJob& job, const Error& error, Time now);

  // For the ReintegrationContext of a running job.
  [[nodiscard]] bool is_free(const std::string& path) const;
  [[nodiscard]] std::string path_being_vacated(const std::string& version) const;
  void add_conflict(Conflict conflict, Instant now);

  // Counts since the start, by which a sync tells whether another round is worth a try.
  [[nodiscard]] std::uint64_t failures() const { return failures_; }
  [[nodiscard]] std::uint64_t removed_files() const { return removed_files_; }

 private:
  using Plan = std::optional<StoreOperation>;
  using Need = UploadQueue::Need;

  /// What to do for `item` now, unless it needs nothing or must wait.
  Plan plan(const ItemPtr& item, Instant now);
  Plan plan_put(Item& item, Time now);
  Plan plan_attributes(const ItemPtr& item);
  Plan plan_move(const ItemPtr& item, const std::string& path);
  Plan plan_removal(const ItemPtr& item);
  [[nodiscard]] StoreOperation plan_inquiry(const Item& item) const;
  Plan block(const ItemPtr& item, const ItemPtr& blocker, Need need = Need::sending);
  /// A file that is open for writing goes once it is quiet or synced, and never half rewritten.
  [[nodiscard]] Time time_to_put(const Item& item, Time now) const;
  [[nodiscard]] bool moves_whole(const Item& directory) const;
  /// Whether `item` may overwrite what `holder` has in the store.
  [[nodiscard]] bool can_replace(const Item& item, const Item& holder) const;
  /// What another item than `item` has at `path` in the store.
  [[nodiscard]] std::optional<Origin> replaced_at(const std::string& path, const Item& item) const;
  [[nodiscard]] std::string temporary_path_for(const Item& item, Instant now) const;

  UploadJob start(const ItemPtr& item, StoreOperation operation);
  /// Returns whether `result` says that nothing was done. The item is then planned anew.
  bool apply_refusal(const UploadJob& job, const OperationResult& result);
  std::optional<Conflict> apply(const UploadJob& job, OperationResult result, Time now);
  /// For a patch that has met a conflict at the path which its file had before a rename.
  Conflict part_from_origin(Item& item, Conflict conflict);
  void apply_put(const UploadJob& job, Time now);
  void end_without_failure(const UploadJob& job, Time now);
  void end(const UploadJob& job, Time now);

  Catalog& catalog_;
  UploadQueue& queue_;
  Origins& origins_;
  StoreFeatures features_;
  std::size_t running_ = 0;
  std::size_t running_sends_ = 0;  ///< The running jobs that are not removals.
  std::uint64_t sync_round_ = 0;
  std::uint64_t failures_ = 0;
  std::uint64_t removed_files_ = 0;
};

}  // namespace ferry::detail
