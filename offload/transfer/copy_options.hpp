#pragma once

#include "fsapi/vfs/exclusions.hpp"
#include "offload/transfer/volume_access.hpp"

namespace ferry::detail {

/// A file or a tree, and the very path that its copy is to have.
struct CopyRoot {
  VolumePath from;
  VolumePath to;
  EntryStatus status;  ///< Of `from`.
};

struct CopyOptions {
  bool keeps_metadata = false;   ///< Times, symlinks and holes.
  bool skips_unchanged = false;  ///< A file whose target has its size and time.
  bool deletes = false;          ///< What a target directory has, and its source lacks.
  bool verifies = false;
  bool is_dry_run = false;
  Exclusions excluded;
  std::uint64_t bytes_per_second = 0;  ///< 0 is no limit.
  /// Gets a line for the user, several times a second and on any thread.
  std::function<void(const std::string&)> on_progress;
  /// Opens a share again after an outage, or throws.
  std::function<Directory(const VolumePath&)> reopen;
  /// Hears of each file, symlink and directory that is at its target, on any thread.
  std::function<void(const VolumePath& from, const EntryStatus& status)> on_copied;
};

struct CopyResult {
  std::uint64_t files = 0;
  std::uint64_t directories = 0;
  std::uint64_t bytes = 0;
  std::uint64_t unchanged = 0;
  std::uint64_t deleted = 0;
  std::vector<std::string> skipped;   ///< What is inside a tree, and of a type that is not copied.
  std::vector<std::string> failures;  ///< Of sources that could not be read.
  std::vector<std::string> warnings;
  std::vector<std::string> planned;  ///< For a dry run: a line for each change.
};

}  // namespace ferry::detail
