#pragma once

#include <filesystem>
#include <map>

#include "fsapi/frontends/thread_group.hpp"
#include "fsapi/vfs/file_system.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// Makes the kernel move the dentry of a directory that was renamed elsewhere. Until then, a
/// program inside that directory gets the old path from getcwd, and the old parent from "..".
///
/// FUSE has no notification for this: an invalidation would only make the directory seem removed.
/// But the kernel moves the dentry when a lookup finds the directory under another name. So this
/// class looks up the new path through the mount. Any thread may call it.
class MovedDirectories {
 public:
  /// `mount_point` is absolute. With an empty one, the class does nothing.
  explicit MovedDirectories(std::filesystem::path mount_point)
      : mount_point_(std::move(mount_point)) {}

  /// `path` is relative to the mount point. It does not wait.
  void follow(Ino directory, const std::string& path);
  /// Waits for a lookup that is under way, so requests must be answered until it returns.
  void stop();

 private:
  using Paths = std::map<Ino, std::string>;

  void work();
  void look_up(const Paths& paths) const;

  std::filesystem::path mount_point_;
  Mutex mutex_;
  CondVar changed_;
  Paths queued_ FERRY_GUARDED_BY(mutex_);
  bool is_working_ FERRY_GUARDED_BY(mutex_) = false;
  bool is_stopping_ FERRY_GUARDED_BY(mutex_) = false;
  /// One at a time, while there is work. It blocks on the mount, and has its own descriptor table.
  ThreadGroup threads_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
