// The one way from a path to an inode.
#pragma once

#include "fsapi/vfs/file_system.hpp"

namespace ferry::detail {

/// Where a path leads.
struct PathEnd {
  Ino directory = 0;  ///< The directory that has, or would have, `name`.
  /// The last name. It is "." if the path ends in "." or "..", and so names no entry.
  std::string name;
  Ino ino = 0;             ///< What is there, or 0.
  std::uint32_t type = 0;  ///< Of `ino`, as in st_mode.
  /// The path ends in a slash, so only a directory may be there or be made there.
  bool needs_directory = false;

  [[nodiscard]] bool is_entry() const { return name != "."; }
  /// `ino`, or else it throws ENOENT.
  [[nodiscard]] Ino existing() const;
};

struct WalkOptions {
  Ino root = root_ino;
  Ino start = root_ino;  ///< A directory at or below `root`.
  /// Whether to follow a symlink at the end of the path, and one that has only a slash after it.
  bool follows_last = true;
  bool follows_before_slash = true;
};

struct WalkResult {
  /// Here its name may also be "..", and `needs_directory` has not been enforced.
  PathEnd end;
  /// Set if the path leaves the root: what is left of it, either absolute or beginning with "..".
  std::optional<std::string> exit;
  bool is_name_too_long = false;  ///< The last name is, so `end.ino` is 0.
};

/// The walk itself, for a caller that has to go on outside the root, or to choose among the errors
/// of the last name as each system call does. Slashes at the start of `path` are skipped.
WalkResult walk_from(FileSystem& file_system, const WalkOptions& options, std::string path);

/// What to do with a symlink at the end of a path. Those before the end are always followed.
enum class LastSymlink : bool { follow, keep };

/// Follows `path` from the directory `root`, as the kernel would. It throws outside_the_grant()
/// rather than leave `root`, whether by "..", by an absolute path or by a symlink. Only the last
/// name may be missing.
PathEnd walk_path(FileSystem& file_system, Ino root, const std::string& path,
                  LastSymlink last = LastSymlink::follow);

/// The same for a path that must lead to something, or else it throws ENOENT.
FileSystem::Found find_existing(FileSystem& file_system, Ino root, const std::string& path,
                                LastSymlink last = LastSymlink::follow);

}  // namespace ferry::detail
