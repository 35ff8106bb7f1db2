#include "fsapi/backends/disk/change_poller.hpp"

#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {

void ChangePoller::add(Ino ino, const Status& status) {
  if (polled_.empty()) due_ = Clock::now() + limits::poll_interval;
  polled_.try_emplace(ino, Polled{status});
}

void ChangePoller::note_read(Ino ino) {
  if (const auto found = polled_.find(ino); found != polled_.end()) found->second.was_read = true;
}

bool ChangePoller::before_own_change(Ino ino) {
  const auto found = polled_.find(ino);
  if (found == polled_.end() || S_ISDIR(found->second.status.mode)) return false;
  return has_changed(ino, found->second.status);
}

void ChangePoller::after_own_change(Ino ino) {
  const auto found = polled_.find(ino);
  if (found == polled_.end()) return;
  const auto status = as_result([&] {
    const auto opened = inodes_.open_in_place(ino);
    return opened ? status_at(*opened) : std::nullopt;
  });
  if (!status || !*status) return;
  found->second.status = **status;
  // As with inotify, another's write within the same tick of the clock is taken for the cache's.
  found->second.status.is_settled = true;
}

std::set<Ino> ChangePoller::poll() {
  std::set<Ino> changed;
  due_ = Clock::now() + limits::poll_interval;
  const auto deadline = Clock::now() + limits::poll_time;
  for (const bool was_read : {true, false}) {
    for (const auto& [ino, polled] : polled_) {
      if (polled.was_read != was_read) continue;
      if (Clock::now() >= deadline || has_changed(ino, polled.status)) changed.insert(ino);
    }
  }
  return changed;
}

bool ChangePoller::has_changed(Ino ino, const Status& told) try {
  const auto opened = inodes_.open_in_place(ino);
  const auto status = opened ? status_at(opened->get(), {}, Freshness::from_server) : std::nullopt;
  if (!status) return true;
  if (!S_ISDIR(told.mode)) return !is_unchanged(told, *status);
  // Many FUSE servers keep no times for a directory, so only its names can show it to be the same.
  auto settled = told;
  settled.is_settled = true;
  return !watches_.has_same_names(ino, *opened) || !is_unchanged(settled, *status);
} catch (const Error&) {
  return true;
}

}  // namespace ferry::detail
