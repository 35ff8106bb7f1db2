#pragma once

#include <filesystem>

#include "fsapi/session/backing.hpp"
#include "fsapi/session/body.hpp"

namespace ferry::detail {

/// What sessions need from the back ends for memory volumes and stores, which come later in the
/// order of folders. Any thread may call it. Failures throw.
class FileSources {
 public:
  virtual ~FileSources() = default;

  /// The file of a memory volume that a checkpoint names. Null if `location` is on a disk.
  virtual std::shared_ptr<Body> reopen_body(const FileLocation& location) = 0;
  /// For a file of this disk that a checkpoint names. Empty unless the file is a store's cache.
  virtual Backed backing_of(const std::filesystem::path& path, int access_mode) = 0;
  /// Nothing unless this node can and may read `source` from the store itself.
  virtual std::optional<SessionImage> open_directly(const StoreSource& source) = 0;
};

}  // namespace ferry::detail
