#pragma once

#include "fsapi/backends/locker/chunk_store.hpp"
#include "fsapi/backends/locker/device/chunk_queue.hpp"
#include "fsapi/backends/locker/device/power.hpp"
#include "fsapi/backends/locker/ledger.hpp"

namespace ferry::detail::locker {

/// Compares the chunks on a device with its ledger, one version at a time. This review pins and
/// unpins chunks, queues fetches, and finds what the orchestrator must be told.
///
/// Any thread may call it. The caller of a function that takes the ledger holds the ledger's lock,
/// which comes before the planner's.
class ChunkPlanner {
 public:
  struct Options {
    NodeId self;
    bool is_resident = false;  ///< The node outlasts its commands.
    bool acquires_ahead = false;
  };
  /// The result of one round of reviews.
  struct Review {
    std::vector<Holding> holdings;  ///< What the ledger has wrong, to tell the orchestrator.
    std::optional<Error> disk_problem;
  };
  struct Wanted {
    ChunkIndices indices;
    bool are_pinned = false;
  };

  /// `on_review_due` must not block.
  ChunkPlanner(Options options, ChunkStore& chunks, ChunkQueue& queue, const PowerMonitor& power,
               std::function<void()> on_review_due);

  /// Marks all versions that have chunks here, or should have, for the first review.
  void load(Ledger& ledger);

  // What makes a review due.
  void membership_changed();
  /// Before `version`, as the orchestrator has sent it, is put into `ledger`.
  void version_arrives(const Ledger& ledger, const Version& version);
  void ledger_not_saved();
  /// The versions that waited for time to pass, or for a charger, get another review.
  void resume_deferred();

  /// No review touches the chunks of a new version until end_creation().
  void begin_creation(const Secret& id);
  /// Returns false if `ledger` lacks the version. The version is then unclaimed.
  bool end_creation(const Ledger& ledger, const Secret& id);
  /// The versions with chunks here that the ledger may yet come to have. No review touches them.
  [[nodiscard]] std::set<Secret> unclaimed() const;
  /// The ledger is now up to date with all that had happened when unclaimed() returned `unclaimed`.
  void checked_in(const std::set<Secret>& unclaimed);

  /// Reviews the versions that are due, until it has one message of holdings. It returns none
  /// unless the device `is_linked` to the orchestrator and its disk works.
  Review review(Ledger& ledger, bool is_linked);
  /// The orchestrator has the holdings that review() returned.
  void holdings_reported();
  /// The disk of the chunks is away, or the ledger's is full.
  [[nodiscard]] std::optional<Error> disk_problem() const;

  /// The chunks of `version` to fetch now.
  Wanted begin_fetch(const Ledger& ledger, const Version& version);
  void end_fetch(const Secret& id, const std::optional<Error>& failure);
  /// The user has opened the version, so it need not be fetched ahead.
  void cancel_prefetch(const Secret& id);

 private:
  /// Sets `disk_problem_`, and returns whether the chunks' directory is there.
  bool look_at_disk(Ledger& ledger) FERRY_REQUIRES(mutex_);
  std::optional<Holding> review_one(const Ledger& ledger, const Secret& id) FERRY_REQUIRES(mutex_);
  [[nodiscard]] Wanted wanted_of(const Membership& membership, const Version& version) const
      FERRY_REQUIRES(mutex_);

  Options options_;
  ChunkStore& chunks_;
  ChunkQueue& queue_;
  const PowerMonitor& power_;
  std::function<void()> on_review_due_;

  mutable Mutex mutex_;
  std::optional<Error> disk_problem_ FERRY_GUARDED_BY(mutex_);
  std::set<Secret> to_review_ FERRY_GUARDED_BY(mutex_);
  /// Reviewed, and the orchestrator has not heard the result.
  std::set<Secret> unreported_ FERRY_GUARDED_BY(mutex_);
  /// To review again as time passes, because the battery may be holding their chunks back.
  std::set<Secret> deferred_ FERRY_GUARDED_BY(mutex_);
  std::set<Secret> creating_ FERRY_GUARDED_BY(mutex_);
  std::set<Secret> unclaimed_ FERRY_GUARDED_BY(mutex_);
  /// New files of other devices, to fetch ahead of use.
  std::set<Secret> to_prefetch_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail::locker
