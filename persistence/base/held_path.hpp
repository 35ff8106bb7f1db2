#pragma once

#include <fcntl.h>

#include <filesystem>

#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

/// A path whose parent directory is held open. If that directory's disk is detached, what is made
/// through for_use() still goes to the disk, and not into the bare mount point.
class HeldPath {
 public:
  HeldPath() = default;
  explicit HeldPath(std::filesystem::path path)
      : path_(std::move(path)),
        parent_(::open(path_.parent_path().c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC)) {}

  /// Valid as long as this object. It is the plain path if the parent could not be opened.
  [[nodiscard]] std::filesystem::path for_use() const {
    return parent_ ? parent_.proc_path() / path_.filename() : path_;
  }
  [[nodiscard]] const std::filesystem::path& for_messages() const { return path_; }

 private:
  std::filesystem::path path_;
  Descriptor parent_;
};

}  // namespace ferry::detail
