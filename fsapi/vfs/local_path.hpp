#pragma once

#include <filesystem>
#include <functional>
#include <memory>

#include "persistence/base/mutex.hpp"

namespace ferry::detail {

class Incarnation;

/// A file or a directory that is shown at a path of this machine, for as long as this object lasts.
class LocalPath {
 public:
  virtual ~LocalPath() = default;
  /// Returns the path, for `task` to use, or for the app if that is null. The path stops working
  /// once all that have asked for it have gone on elsewhere.
  virtual std::filesystem::path use(const std::shared_ptr<Incarnation>& task) = 0;
};

/// Holds the LocalPath of a File or a Directory, once that has been asked for one.
class LazyLocalPath {
 public:
  LocalPath& get(const std::function<std::unique_ptr<LocalPath>()>& make) {
    const MutexLock lock(mutex_);
    if (!path_) path_ = make();
    return *path_;
  }

 private:
  Mutex mutex_;
  std::unique_ptr<LocalPath> path_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
