#include "fsapi/backends/disk/change_poller.hpp"

#include "fsapi/disk/disk_paths.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {

void ChangePoller::add(Ino ino, const Status& status) {
  if (lent_.empty()) due_ = Clock::now() + limits::poll_interval;
  lent_.try_emplace(ino, Polled{status});
}

void ChangePoller::note_read(Ino ino) {
  if (const auto found = lent_.find(ino); found != lent_.end()) found->second.was_read = true;
}

bool ChangePoller::before_own_change(Ino ino) {
  const auto found = lent_.find(ino);
  if (found == lent_.end() || S_ISDIR(found->second.status.mode)) return false;
  return has_changed(ino, found->second.status);
}

void ChangePoller::after_own_change(Ino ino) {
  const auto found = lent_.find(ino);
  if (found == lent_.end()) return;
  const auto status = as_result([&] { return status_at(known_.open_in_place(ino)); });
  if (!status || !*status) return;
  found->second.status = **status;
  // As with inotify, another's write within the same tick of the clock is taken for the cache's.
  found->second.status.is_settled = true;
}

std::set<Ino> ChangePoller::take_changes() {
  std::set<Ino> changed;
  if (Clock::now() < due()) return changed;
  due_ = Clock::now() + limits::poll_interval;
  const auto deadline = Clock::now() + limits::poll_time;
  for (const bool was_read : {true, false}) {
    for (const auto& [ino, polled] : lent_) {
      if (polled.was_read != was_read) continue;
      if (Clock::now() >= deadline || has_changed(ino, polled.status)) changed.insert(ino);
    }
  }
  return changed;
}

bool ChangePoller::has_changed(Ino ino, const Status& lent) try {
  const auto opened = known_.open_in_place(ino);
  const auto status = opened ? status_at(opened.get(), {}, Freshness::from_server) : std::nullopt;
  if (!status) return true;
  if (!S_ISDIR(lent.mode)) return !is_unchanged(lent, *status);
  // Many FUSE servers keep no times for a directory, so only its names can show it to be the same.
  auto settled = lent;
  settled.is_settled = true;
  return !has_same_names(ino, opened) || !is_unchanged(settled, *status);
} catch (const Error&) {
  return true;
}

bool ChangePoller::has_same_names(Ino ino, const Descriptor& opened) {
  const auto directory = open_beneath(opened, ".", O_RDONLY | O_DIRECTORY);
  if (!directory) return false;
  const auto entries = names_in(directory, "cannot list it", limits::listed_ahead_entries);
  if (entries.size() > limits::listed_ahead_entries) return false;
  auto& names = known_.at(ino).names;
  std::map<std::string, Ino> confirmed;
  bool has_new = false;
  for (const auto& [name, number] : entries) {
    const auto identity = identity_at(directory.get(), name);
    if (!identity || key_of(*identity) == hidden_) continue;
    const auto child = names.find(name);
    const bool is_known = child != names.end() && known_.has(child->second) &&
                          known_.at(child->second).identity == *identity;
    if (is_known) confirmed.insert(*child);
    has_new |= !is_known;
  }
  const bool is_same = !has_new && confirmed.size() == names.size();
  names = std::move(confirmed);
  known_.at(ino).has_new_names |= !is_same;
  return is_same;
}

}  // namespace ferry::detail
