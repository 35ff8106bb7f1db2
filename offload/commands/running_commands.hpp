#pragma once

#include <list>
#include <memory>
#include <string>
#include <vector>

#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// The mounts, programs and file commands that a node is serving, for ferry ps. Any thread may call
/// it.
class RunningCommands {
 public:
  /// The command is listed for as long as the result lasts, which must not outlast this object.
  [[nodiscard]] std::shared_ptr<void> add(std::string description) {
    const MutexLock lock(mutex_);
    const auto entry = commands_.insert(commands_.end(), std::move(description));
    return {nullptr, [this, entry](void*) {
              const MutexLock again(mutex_);
              commands_.erase(entry);
            }};
  }

  [[nodiscard]] std::vector<std::string> list() const {
    const MutexLock lock(mutex_);
    return {commands_.begin(), commands_.end()};
  }

 private:
  mutable Mutex mutex_;
  std::list<std::string> commands_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
