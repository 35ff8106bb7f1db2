#include "actors/recovery/journal_queue.hpp"

namespace ferry::detail {

bool JournalQueue::wait_to_write(std::unique_lock<std::mutex>& lock, std::uint64_t count) {
  write_ended_.wait(lock, [&] { return answered_ >= count || !is_writing_; });
  return answered_ < count;
}

void JournalQueue::wait_for(std::unique_lock<std::mutex>& lock, std::uint64_t count,
                            Time deadline) {
  write_ended_.wait_for(lock, deadline - Clock::now(), [&] { return answered_ >= count; });
}

JournalQueue::Outcome JournalQueue::write(std::unique_lock<std::mutex>& lock, Archive& archive) {
  auto entries = std::exchange(queued_, {});
  const auto count = added_;
  is_writing_ = true;
  lock.unlock();

  Outcome outcome;
  if (const auto written = archive.append(entries); !written) outcome.failure = written.error();
  for (const auto& entry : entries) outcome.ends[entry.actor] = entry.position + 1;
  entries.clear();

  lock.lock();
  is_writing_ = false;
  answered_ = count;
  write_ended_.notify_all();
  return outcome;
}

}  // namespace ferry::detail
