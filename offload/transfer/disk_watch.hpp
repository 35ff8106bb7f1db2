#pragma once

#include <fcntl.h>

#include "offload/volumes/volume_path.hpp"
#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

/// Notices if the disk of a path on this machine is detached, after which the path would
/// lead into the bare mount point.
class DiskWatch {
 public:
  explicit DiskWatch(const VolumePath& where) {
    if (where.mounts == nullptr) return;
    for (path_ = "/" + where.path;; path_ = path_.parent_path()) {
      directory_ = Descriptor(::open(path_.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC));
      if (directory_ || !path_.has_relative_path()) break;
    }
  }

  void check() const {
    std::error_code ignored;
    if (!directory_ || std::filesystem::equivalent(directory_.proc_path(), path_, ignored)) return;
    throw Error(Errc::io,
                path_.string() + " was unmounted or replaced during the copy (run it again)",
                ENODEV);
  }

 private:
  std::filesystem::path path_;  ///< The innermost directory of the path that existed at the start.
  Descriptor directory_;
};

}  // namespace ferry::detail
