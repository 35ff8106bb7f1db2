#include "fsapi/backends/store/cache/cache_monitor.hpp"

#include <cerrno>

#include "actors/hosting/elastic_pool.hpp"
#include "persistence/base/cancellation.hpp"
#include "persistence/base/finally.hpp"

namespace ferry::detail {

void CacheMonitor::wait(CacheLock& lock, const std::function<bool()>& is_done) {
  constexpr std::chrono::milliseconds cancellation_interval{100};
  if (is_done()) return;
  const ElasticPool::Waiting waiting;
  while (
      !changed_.wait_for(lock, cancellation_interval, [&] { return is_stopped_ || is_done(); })) {
    const Unlocked unlocked(lock);
    throw_if_cancelled();
  }
  throw_if_stopped();
}

void CacheMonitor::run_unlocked(CacheLock& lock, const std::function<void()>& step) {
  throw_if_stopped();
  ++unlocked_steps_;
  const Finally counted([&]() FERRY_REQUIRES(cache_mutex) {
    if (--unlocked_steps_ == 0 && is_stopped_) notify();
  });
  const Unlocked unlocked(lock);
  step();
}

bool CacheMonitor::stop() {
  CacheLock lock(*this, CacheLock::even_if_stopped);
  if (is_stopped_.exchange(true)) return false;
  notify();
  while (unlocked_steps_ > 0) changed_.wait(lock);
  return true;
}

void CacheMonitor::throw_if_stopped() const {
  if (is_stopped_) throw Error(Errc::shut_down, "its node has stopped", ENOTCONN);
}

}  // namespace ferry::detail
