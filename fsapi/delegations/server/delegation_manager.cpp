#include "fsapi/delegations/server/delegation_manager.hpp"

#include <fcntl.h>

#include "actors/hosting/elastic_pool.hpp"

namespace ferry::detail {

DelegationManager::Holder DelegationManager::add_cache(std::function<void()> wake) {
  const MutexLock lock(mutex_);
  wakers_[++last_holder_] = std::move(wake);
  return last_holder_;
}

void DelegationManager::remove_cache(Holder holder) {
  const MutexLock lock(mutex_);
  table_.remove(holder);
  wakers_.erase(holder);
  wake_waiting();
}

bool DelegationManager::has_caches() const {
  const MutexLock lock(mutex_);
  return !wakers_.empty() && !has_shut_down_;
}

bool DelegationManager::try_run(DelegationTable::Reservation reservation, bool is_polite) {
  const MutexLock lock(mutex_);
  return try_run_locked(reservation, is_polite);
}

bool DelegationManager::try_run_locked(DelegationTable::Reservation reservation, bool is_polite) {
  const bool was_extended = table_.was_extended(reservation);
  const bool runs = table_.try_run(reservation, Clock::now(), is_polite);
  // An earlier reservation may have waited only because this one was running.
  if (was_extended && !runs) wake_waiting();
  for (const auto& [holder, wake] : wakers_) {
    if (table_.has_recalls(holder)) wake();
  }
  return runs;
}

void DelegationManager::update(const std::function<void(DelegationTable&)>& change) {
  const MutexLock lock(mutex_);
  change(table_);
  wake_waiting();
}

void DelegationManager::wake_waiting() {
  changed_.notify_all();
  for (const auto& [holder, wake] : wakers_) {
    if (table_.is_waiting(holder)) wake();
  }
}

void DelegationManager::recall_in_background(const InodeKey& inode, Mode mode,
                                             std::function<void()> then) {
  recalls_.run([this, inode, mode, then = std::move(then)] {
    RecallGuard guard(*this);
    guard.recall({{inode, mode}});
    then();
  });
}

void DelegationManager::shut_down() {
  {
    const MutexLock lock(mutex_);
    has_shut_down_ = true;
    wake_waiting();
  }
  recalls_.wait();
}

RecallGuard::RecallGuard(DelegationManager& manager) : manager_(manager) {
  const MutexLock lock(manager_.mutex_);
  reservation_ = manager_.table_.begin(DelegationTable::native);
  has_caches_ = !manager_.wakers_.empty();
  if (!has_caches_) {
    manager_.table_.need(reservation_, {{DelegationTable::every_inode, Mode::write}});
  }
}

RecallGuard::~RecallGuard() {
  manager_.update([&](DelegationTable& table) { table.end(reservation_); });
}

void RecallGuard::recall(const DelegationTable::Needs& needs) {
  if (!has_caches_) return;
  MutexLock lock(manager_.mutex_);
  manager_.table_.need(reservation_, needs);
  while (!manager_.has_shut_down_ && !manager_.try_run_locked(reservation_, false)) {
    const ElasticPool::Waiting waiting;
    const auto left = manager_.table_.deadline(reservation_) - Clock::now();
    manager_.changed_.wait_for(lock, std::min<Duration>(left, std::chrono::hours(1)));
  }
}

void RecallGuard::recall_path(int directory, const std::string& path, Mode mode) {
  if (!has_caches_) return;
  const auto recall_at = [&](const std::string& prefix, Mode wanted) {
    for (const int flags : {AT_SYMLINK_NOFOLLOW, 0}) {
      struct stat status{};
      if (::fstatat(directory, prefix.c_str(), &status, flags) != 0) return;
      recall({{key_of(status), flags != 0 ? wanted : Mode::read}});
      if (!S_ISLNK(status.st_mode)) return;
    }
  };
  const auto trimmed = path.substr(0, path.find_last_not_of('/') + 1);
  const auto last_slash = trimmed.rfind('/');
  recall_at(".", last_slash == std::string::npos ? mode : Mode::read);
  for (auto slash = trimmed.find('/'); slash != std::string::npos;
       slash = trimmed.find('/', slash + 1)) {
    recall_at(trimmed.substr(0, slash + 1), slash == last_slash ? mode : Mode::read);
  }
  recall_at(trimmed, mode);
}

}  // namespace ferry::detail
