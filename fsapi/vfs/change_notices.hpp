#pragma once

#include <mutex>
#include <unordered_map>

#include "fsapi/vfs/file_system.hpp"

namespace ferry::detail {

/// Tells a tree's observer of contents that have changed by another way on this node, when it next
/// asks about them. Each change of a file raises its generation by one. Any thread may call it.
class ChangeNotices {
 public:
  void observe(FileSystem::Observer* observer) {
    const std::scoped_lock lock(letting_go_, mutex_);
    observer_ = observer;
  }

  /// Returns whether it is news.
  bool notice(Ino ino, std::uint64_t generation) {
    const std::lock_guard lock(mutex_);
    if (generation == 0 || observer_ == nullptr) return false;
    if (generations_.size() > sweep_at_) {
      std::erase_if(generations_, [&](const auto& entry) { return !observer_->uses(entry.first); });
      sweep_at_ += 2 * generations_.size();
    }
    if (std::exchange(generations_[ino], generation) == generation) return false;
    observer_->suspect(ino);
    return true;
  }

  /// Before the kernel reads with the size that it has.
  void catch_up(Ino ino, std::uint64_t generation) {
    const std::lock_guard lock(letting_go_);
    if (notice(ino, generation)) observer_->let_go({ino});
  }

  void count_own_change(Ino ino) {
    const std::lock_guard lock(mutex_);
    if (const auto found = generations_.find(ino); found != generations_.end()) ++found->second;
  }

 private:
  std::mutex letting_go_;
  std::mutex mutex_;
  FileSystem::Observer* observer_ = nullptr;
  std::unordered_map<Ino, std::uint64_t> generations_;
  std::size_t sweep_at_ = 1024;
};

}  // namespace ferry::detail
