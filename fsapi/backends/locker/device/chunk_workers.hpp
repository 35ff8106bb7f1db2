#pragma once

#include "actors/hosting/background.hpp"
#include "fsapi/backends/locker/device/ledger_replica.hpp"
#include "fsapi/backends/locker/network/chunk_fetcher.hpp"

namespace ferry::detail::locker {

/// The background jobs that fetch and verify a device's chunks, as its ChunkQueue says. Any thread
/// may call it.
class ChunkWorkers {
 public:
  /// `on_checked` runs after a check that may have found a damaged chunk. It must not block.
  ChunkWorkers(ChunkQueue& queue, ChunkPlanner& planner, LedgerReplica& replica, ChunkStore& chunks,
               ChunkFetcher& fetcher, const StopFlag& stop, std::function<void()> on_checked);

  void wake();
  /// Waits for the jobs. The StopFlag must be set.
  void stop();
  /// Verifies every chunk on this thread. Returns how many there are, and how many are damaged.
  std::pair<std::size_t, std::size_t> verify_all();

 private:
  /// Returns when there is more to do.
  Time work();
  void fetch(const Secret& id);
  void verify(const SuspectChunk& chunk);

  ChunkQueue& queue_;
  ChunkPlanner& planner_;
  LedgerReplica& replica_;
  ChunkStore& chunks_;
  ChunkFetcher& fetcher_;
  const StopFlag& stop_;
  std::function<void()> on_checked_;
  std::list<RecurringJob> jobs_;
};

}  // namespace ferry::detail::locker
