#include "actors/runtime/unread_values.hpp"

#include <algorithm>

#include "actors/base/limits.hpp"
#include "actors/hosting/elastic_pool.hpp"

namespace ferry::detail {

std::function<void()> UnreadValues::add(const Address& reader, std::size_t bytes) {
  const MutexLock lock(mutex_);
  auto& unread = by_reader_[reader];
  ++unread.values;
  unread.bytes += bytes;
  return [self = shared_from_this(), reader, bytes] {
    const MutexLock again(self->mutex_);
    auto& left = self->by_reader_.at(reader);
    left = {left.values - 1, left.bytes - bytes};
    if (left.values == 0) self->by_reader_.erase(reader);
    ++self->changes_;
    self->changed_.notify_all();
  };
}

void UnreadValues::inherit(const Address& reader) {
  const MutexLock lock(mutex_);
  by_reader_[reader].is_inherited = true;
}

void UnreadValues::forget_if_idle(const Address& reader) {
  const MutexLock lock(mutex_);
  if (const auto found = by_reader_.find(reader);
      found != by_reader_.end() && found->second.values == 0) {
    by_reader_.erase(found);
  }
}

bool UnreadValues::wait_before_step(const std::vector<Address>& readers,
                                    const Interrupted& is_interrupted) {
  return std::ranges::all_of(
      readers, [&](const Address& reader) { return wait(reader, true, is_interrupted); });
}

bool UnreadValues::wait_before_yield(const Address& reader, const Interrupted& is_interrupted) {
  return wait(reader, false, is_interrupted);
}

bool UnreadValues::wait(const Address& reader, bool is_for_step,
                        const Interrupted& is_interrupted) {
  const std::size_t times = is_for_step ? 1 : 2;
  for (MutexLock lock(mutex_);;) {
    const auto found = by_reader_.find(reader);
    if (found == by_reader_.end()) return true;
    const auto& [values, bytes, is_inherited] = found->second;
    const bool is_behind = values >= times * limits::unread_values ||
                           bytes >= times * limits::unread_bytes ||
                           (is_for_step && is_inherited && values > 0);
    if (!is_behind) return true;

    // `is_interrupted` takes a lock under which wake() is called.
    const auto seen = changes_;
    lock.unlock();
    if (is_interrupted()) return false;
    const ElasticPool::Waiting waiting;
    lock.lock();
    changed_.wait(lock, [&]() FERRY_REQUIRES(mutex_) { return changes_ != seen; });
  }
}

void UnreadValues::wake() {
  const MutexLock lock(mutex_);
  ++changes_;
  changed_.notify_all();
}

}  // namespace ferry::detail
