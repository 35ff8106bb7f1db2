#include "fsapi/backends/locker/device/chunk_queue.hpp"

#include <cerrno>

#include "persistence/base/disk_space.hpp"

namespace ferry::detail::locker {
namespace {

using namespace std::chrono_literals;

constexpr auto first_pause = 250ms;
constexpr Duration longest_pause = 1min;
/// A try fails before it fetches anything if the disk is full or away, so it costs little.
constexpr Duration longest_pause_for_disk = 4s;

}  // namespace

void ChunkQueue::add_fetch(const Secret& id) {
  const MutexLock lock(mutex_);
  if (fetches_.try_emplace(id).second) on_work_();
}

void ChunkQueue::cancel_fetch(const Secret& id) {
  const MutexLock lock(mutex_);
  fetches_.erase(id);
}

void ChunkQueue::retry_now() {
  const MutexLock lock(mutex_);
  for (auto& [id, attempts] : fetches_) attempts.due = {};
  if (!fetches_.empty()) on_work_();
}

void ChunkQueue::add_suspect(const SuspectChunk& chunk) {
  const MutexLock lock(mutex_);
  const auto is_same = [&](const SuspectChunk& each) {
    return each.id == chunk.id && each.index == chunk.index;
  };
  if (std::ranges::none_of(to_verify_, is_same)) to_verify_.push_front(chunk);
  on_work_();
}

void ChunkQueue::add_scrub(const std::vector<SuspectChunk>& chunks) {
  const MutexLock lock(mutex_);
  to_verify_.insert(to_verify_.end(), chunks.begin(), chunks.end());
  on_work_();
}

ChunkQueue::Task ChunkQueue::take() {
  const MutexLock lock(mutex_);
  const auto now = Clock::now();
  Time soonest = never;
  for (const auto& [id, attempts] : fetches_) {
    if (running_.contains(id)) continue;
    if (attempts.due <= now) {
      running_.insert(id);
      return Fetch{id};
    }
    soonest = std::min(soonest, attempts.due);
  }
  if (to_verify_.empty()) return Idle{soonest};
  const auto chunk = to_verify_.front();
  to_verify_.pop_front();
  return chunk;
}

void ChunkQueue::finish_fetch(const Secret& id, const std::optional<Error>& failure) {
  const MutexLock lock(mutex_);
  running_.erase(id);
  if (!failure) {
    fetches_.erase(id);
    return;
  }
  auto& attempts = fetches_[id];
  const bool is_for_the_disk = is_disk_full(failure->os_error()) || failure->os_error() == ENODEV;
  const Duration pause = first_pause * (1U << std::min(attempts.failures++, 16U));
  attempts.due =
      Clock::now() + std::min(pause, is_for_the_disk ? longest_pause_for_disk : longest_pause);
  attempts.last_failure = failure;
}

std::optional<Error> ChunkQueue::failure() const {
  const MutexLock lock(mutex_);
  for (const auto& [id, attempts] : fetches_) {
    if (attempts.last_failure) return attempts.last_failure;
  }
  return std::nullopt;
}

}  // namespace ferry::detail::locker
