#pragma once

#include <unordered_map>

#include "fsapi/vfs/file_system.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// Tells a file system's observer of contents that have changed by another way on this node, when
/// the observer next asks about them. Each change of a file raises its generation by one. Any
/// thread may call it.
class ChangeNotices {
 public:
  void observe(FileSystem::Observer* observer) {
    const MutexLock letting_go(letting_go_);
    const MutexLock lock(mutex_);
    observer_ = observer;
  }

  /// Returns the observer if it has not heard of that generation, and otherwise null.
  FileSystem::Observer* notice(Ino ino, std::uint64_t generation) {
    const MutexLock lock(mutex_);
    auto* observer = observer_;
    if (generation == 0 || observer == nullptr) return nullptr;
    if (generations_.size() > sweep_at_) {
      std::erase_if(generations_, [&](const auto& entry) { return !observer->uses(entry.first); });
      sweep_at_ += 2 * generations_.size();
    }
    if (std::exchange(generations_[ino], generation) == generation) return nullptr;
    observer->suspect(ino);
    return observer;
  }

  /// As notice(), and waits for the observer. Call it before the kernel reads with a cached size.
  void catch_up(Ino ino, std::uint64_t generation) {
    const MutexLock letting_go(letting_go_);
    if (auto* observer = notice(ino, generation)) observer->let_go({ino});
  }

  /// The observer knows of a change that came through it.
  void count_own_change(Ino ino) {
    const MutexLock lock(mutex_);
    if (const auto found = generations_.find(ino); found != generations_.end()) ++found->second;
  }

  void directory_moved(Ino directory, const std::string& path) {
    const MutexLock lock(mutex_);
    if (observer_ != nullptr) observer_->directory_moved(directory, path);
  }

 private:
  Mutex letting_go_;  ///< Keeps the observer from being replaced while it lets go.
  Mutex mutex_;
  FileSystem::Observer* observer_ FERRY_GUARDED_BY(mutex_) = nullptr;
  std::unordered_map<Ino, std::uint64_t> generations_ FERRY_GUARDED_BY(mutex_);
  std::size_t sweep_at_ FERRY_GUARDED_BY(mutex_) = 1024;
};

}  // namespace ferry::detail
