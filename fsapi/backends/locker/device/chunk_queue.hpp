#pragma once

#include <list>
#include <set>

#include "actors/base/clock.hpp"
#include "fsapi/backends/locker/messages.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail::locker {

/// The work that waits for a device's ChunkWorkers: versions to fetch chunks of, and chunks to
/// verify. Any thread may call it.
class ChunkQueue {
 public:
  /// Fetch what the device wants of this version. finish_fetch() must follow.
  struct Fetch {
    Secret id;
  };
  struct Idle {
    Time until;
  };
  using Task = std::variant<Fetch, SuspectChunk, Idle>;

  /// `on_work` must not block.
  explicit ChunkQueue(std::function<void()> on_work) : on_work_(std::move(on_work)) {}

  void add_fetch(const Secret& id);
  void cancel_fetch(const Secret& id);
  /// Ends the pauses of all fetches that have failed.
  void retry_now();
  /// Goes before the other chunks to verify.
  void add_suspect(const SuspectChunk& chunk);
  /// Goes after them.
  void add_scrub(const std::vector<SuspectChunk>& chunks);

  /// Fetches come first.
  Task take();
  /// After a `failure`, the fetch is tried again with a pause that grows.
  void finish_fetch(const Secret& id, const std::optional<Error>& failure);
  /// Why a fetch that is still queued failed at its last try, if any did.
  [[nodiscard]] std::optional<Error> failure() const;

 private:
  struct Attempts {
    Time due;
    std::uint32_t failures = 0;
    std::optional<Error> last_failure;
  };

  std::function<void()> on_work_;
  mutable Mutex mutex_;
  std::map<Secret, Attempts> fetches_ FERRY_GUARDED_BY(mutex_);
  std::set<Secret> running_ FERRY_GUARDED_BY(mutex_);
  std::list<SuspectChunk> to_verify_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail::locker
