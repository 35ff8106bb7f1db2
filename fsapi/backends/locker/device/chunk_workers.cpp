#include "fsapi/backends/locker/device/chunk_workers.hpp"

#include <fmt/core.h>

#include "persistence/base/log.hpp"

namespace ferry::detail::locker {
namespace {

constexpr int worker_count = 3;

}  // namespace

ChunkWorkers::ChunkWorkers(ChunkQueue& queue, ChunkPlanner& planner, LedgerReplica& replica,
                           ChunkStore& chunks, ChunkFetcher& fetcher, const StopFlag& stop,
                           std::function<void()> on_checked)
    : queue_(queue),
      planner_(planner),
      replica_(replica),
      chunks_(chunks),
      fetcher_(fetcher),
      stop_(stop),
      on_checked_(std::move(on_checked)) {
  for (int each = 0; each < worker_count; ++each) jobs_.emplace_back([this] { return work(); });
}

void ChunkWorkers::wake() {
  for (auto& job : jobs_) job.wake();
}

void ChunkWorkers::stop() {
  for (auto& job : jobs_) job.stop();
}

Time ChunkWorkers::work() {
  const CancellationScope until_stop(stop_.check());
  while (!stop_.is_set()) {
    const auto task = queue_.take();
    if (const auto* idle = std::get_if<ChunkQueue::Idle>(&task)) return idle->until;
    if (const auto* version = std::get_if<ChunkQueue::Fetch>(&task)) fetch(version->id);
    if (const auto* chunk = std::get_if<SuspectChunk>(&task)) verify(*chunk);
  }
  return never;
}

void ChunkWorkers::fetch(const Secret& id) {
  Version version;
  const auto wanted = replica_.with_ledger([&](const Ledger& ledger) {
    version = *ledger.get(id);
    return planner_.begin_fetch(ledger, version);
  });
  std::optional<Error> failure;
  try {
    if (!wanted.indices.empty()) fetcher_.obtain(version, wanted.indices, wanted.are_pinned);
  } catch (const Error& error) {
    // A prefetch gets only one try.
    if (wanted.are_pinned) failure = error.within(version.path);
  }
  planner_.end_fetch(id, failure);
}

void ChunkWorkers::verify(const SuspectChunk& chunk) try {
  const auto version =
      replica_.with_ledger([&](const Ledger& ledger) { return *ledger.get(chunk.id); });
  if (chunks_.verify(version, chunk.index)) return;
  log(Severity::warning, fmt::format("a chunk of {} is damaged on this disk", version.path));
  on_checked_();
} catch (const Error& error) {
  if (!stop_.is_set()) log(Severity::warning, error.what());
}

std::pair<std::size_t, std::size_t> ChunkWorkers::verify_all() {
  const CancellationScope until_stop(stop_.check());
  std::size_t count = 0;
  std::size_t damaged = 0;
  for (const auto& id : chunks_.ids()) {
    const auto version = replica_.find(id);
    if (!version) continue;
    const auto inventory = chunks_.inventory(id);
    count += inventory.sound.size() + inventory.damaged.size();
    damaged += inventory.damaged.size();
    for (const auto index : inventory.sound) damaged += chunks_.verify(*version, index) ? 0 : 1;
  }
  on_checked_();
  return {count, damaged};
}

}  // namespace ferry::detail::locker
