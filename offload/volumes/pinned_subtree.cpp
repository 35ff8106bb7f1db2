#include "offload/volumes/pinned_subtree.hpp"

#include "actors/runtime/runtime.hpp"

namespace ferry::detail {

PinnedSubtree::PinnedSubtree(Runtime& runtime, Access access, Ways ways,
                             std::shared_ptr<Subtree> online)
    : Subtree(runtime.shared_from_this(), access),
      ways_(std::move(ways)),
      online_(std::move(online)) {}

// A home that has restarted honours no earlier grant, so the share is opened anew.
bool PinnedSubtree::notice_lost_home() {
  const MutexLock lock(mutex_);
  return std::exchange(online_, nullptr) != nullptr;
}

std::shared_ptr<Subtree> PinnedSubtree::below(const Root& /*from*/, Ino /*directory*/,
                                              const std::string& path, Access access) {
  const auto below = [&](const std::function<Directory()>& open) {
    return [open, path, access] { return open().subdirectory(path, access); };
  };
  return std::make_shared<PinnedSubtree>(
      runtime(), access,
      Ways{ways_.is_home_answering, below(ways_.open_online), below(ways_.open_offline)}, nullptr);
}

std::shared_ptr<Subtree> PinnedSubtree::online() {
  const MutexLock lock(mutex_);
  if (!online_) online_ = subtree_of(ways_.open_online());
  return online_;
}

std::shared_ptr<Subtree> PinnedSubtree::current() {
  if (ways_.is_home_answering()) return online();
  const MutexLock lock(mutex_);
  // What the cache has not had confirmed must be in the log before the log is read.
  if (const auto last = std::exchange(online_, nullptr)) last->root().file_system->await_changes();
  if (!offline_) offline_ = subtree_of(ways_.open_offline());
  return offline_;
}

}  // namespace ferry::detail
