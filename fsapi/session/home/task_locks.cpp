#include "fsapi/session/home/task_locks.hpp"

#include "fsapi/session/home/home_file.hpp"

namespace ferry::detail {

bool TaskLocks::try_lock(const RemoteRef& grant, const LockRequest& request) {
  if (request.taker) end_superseded_by(*request.taker);
  const bool is_taken = Granted::as<FileGrant>(grant)->try_lock(request.lock);
  if (is_taken) note(grant, request);
  return is_taken;
}

void TaskLocks::end_locks(const RemoteRef& grant) {
  {
    const MutexLock lock(mutex_);
    taken_.remove_if([&](const Taken& each) { return each.grant.lock() == grant; });
  }
  Granted::as<FileGrant>(grant)->end_locks();
}

void TaskLocks::end_superseded_by(const RunPoint& run) {
  std::vector<Taken> superseded;
  {
    const MutexLock lock(mutex_);
    const auto is_superseded = [&](const Taken& each) { return run.supersedes(each.taker); };
    std::ranges::copy_if(taken_, std::back_inserter(superseded), is_superseded);
    taken_.remove_if(is_superseded);
  }
  for (const auto& each : superseded) {
    const auto grant = each.grant.lock();
    if (!grant) continue;
    for (const auto& range : each.ranges.inside()) {
      Granted::as<FileGrant>(grant)->try_lock({.is_flock = each.is_flock, .range = range});
    }
  }
}

void TaskLocks::note(const RemoteRef& grant, const LockRequest& granted) {
  const auto& [changed, taker] = granted;
  const MutexLock lock(mutex_);
  bool is_unnoted = taker && changed.kind != FileLock::Kind::none;
  for (auto& each : taken_) {
    if (each.is_flock != changed.is_flock || each.grant.lock() != grant) continue;
    each.ranges.remove(changed.range);
    if (!is_unnoted || each.taker != taker) continue;
    each.ranges.add(changed.range);
    is_unnoted = false;
  }
  taken_.remove_if([](const Taken& each) { return each.ranges.empty() || each.grant.expired(); });
  if (is_unnoted) taken_.push_back({grant, *taker, changed.is_flock, RangeSet(changed.range)});
}

}  // namespace ferry::detail
