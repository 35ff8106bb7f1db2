#include "fsapi/delegations/server/delegation_manager.hpp"

#include <fcntl.h>

#include "actors/hosting/elastic_pool.hpp"

namespace ferry::detail {

Gate::Pass::Pass(Gate& gate) : gate_(gate) {
  const std::lock_guard lock(gate_.mutex_);
  turn_ = gate_.delegations_.begin(DelegationTable::native);
  has_rivals_ = !gate_.wakers_.empty();
  if (!has_rivals_) gate_.delegations_.need(turn_, {{DelegationTable::every_inode, Mode::write}});
}

Gate::Pass::~Pass() {
  gate_.make_way([&](DelegationTable& delegations) { delegations.end(turn_); });
}

void Gate::Pass::wait_for(const DelegationTable::Needs& needs) {
  if (!has_rivals_) return;
  auto& delegations = gate_.delegations_;
  std::unique_lock lock(gate_.mutex_);
  delegations.need(turn_, needs);
  while (!gate_.is_open_for_good_ && !gate_.try_run_locked(turn_, false)) {
    const ElasticPool::Waiting waiting;
    gate_.changed_.wait_for(lock, std::min<Duration>(delegations.deadline(turn_) - Clock::now(),
                                                     std::chrono::hours(1)));
  }
}

void Gate::Pass::wait_for(int directory, const std::string& path, Mode mode) {
  if (!has_rivals_) return;
  const auto wait_at = [&](const std::string& prefix, Mode wanted) {
    for (const int flags : {AT_SYMLINK_NOFOLLOW, 0}) {
      struct stat status{};
      if (::fstatat(directory, prefix.c_str(), &status, flags) != 0) return;
      wait_for({{key_of(status), flags != 0 ? wanted : Mode::read}});
      if (!S_ISLNK(status.st_mode)) return;
    }
  };
  const auto trimmed = path.substr(0, path.find_last_not_of('/') + 1);
  const auto last_slash = trimmed.rfind('/');
  wait_at(".", last_slash == std::string::npos ? mode : Mode::read);
  for (auto slash = trimmed.find('/'); slash != std::string::npos;
       slash = trimmed.find('/', slash + 1)) {
    wait_at(trimmed.substr(0, slash + 1), slash == last_slash ? mode : Mode::read);
  }
  wait_at(trimmed, mode);
}

Gate::Holder Gate::admit(std::function<void()> wake) {
  const std::lock_guard lock(mutex_);
  wakers_[++last_holder_] = std::move(wake);
  return last_holder_;
}

void Gate::remove(Holder holder) {
  make_way([&](DelegationTable& delegations) {
    delegations.remove(holder);
    wakers_.erase(holder);
  });
}

void Gate::open_for_good() {
  make_way([&](DelegationTable&) { is_open_for_good_ = true; });
}

bool Gate::try_run(DelegationTable::Turn turn, bool is_polite) {
  const std::lock_guard lock(mutex_);
  return try_run_locked(turn, is_polite);
}

bool Gate::try_run_locked(DelegationTable::Turn turn, bool is_polite) {
  const bool was_extended = delegations_.was_extended(turn);
  const bool runs = delegations_.try_run(turn, Clock::now(), is_polite);
  // An earlier turn may have waited only because this one was running.
  if (was_extended && !runs) wake_waiting();
  for (const auto& [holder, wake] : wakers_) {
    if (delegations_.has_recalls(holder)) wake();
  }
  return runs;
}

void Gate::make_way(const std::function<void(DelegationTable&)>& input) {
  const std::lock_guard lock(mutex_);
  input(delegations_);
  wake_waiting();
}

void Gate::wake_waiting() {
  changed_.notify_all();
  for (const auto& [holder, wake] : wakers_) {
    if (delegations_.is_waiting(holder)) wake();
  }
}

}  // namespace ferry::detail
