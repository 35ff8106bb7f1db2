#pragma once

#include <filesystem>
#include <vector>

namespace ferry::detail {

/// The mount points at which Ferry has used a disk. When that disk is unplugged, its mount point
/// stays behind as an ordinary directory, and what is written there is hidden by the next mount.
///
/// There are two lists, each a directory of symlinks to mount points. A node's list is in its data
/// directory. The user's list is for the disks of data directories themselves, and for temporary
/// nodes. The mount points in /etc/fstab count as known too. Any thread may call it.
class KnownMounts {
 public:
  /// With no `data_directory`, it adds to the user's list.
  explicit KnownMounts(const std::filesystem::path& data_directory = {});

  /// Throws, with ENODEV, if `path` is at or below a known mount point at which nothing is mounted.
  /// `path` need not exist.
  void check(const std::filesystem::path& path) const;

  /// As check(), and then remembers the mount point of `path`, if the list can be written.
  void check_and_remember(const std::filesystem::path& path) const;

  /// Forgets the mount points that make check() throw for `path`, and returns them.
  [[nodiscard]] std::vector<std::filesystem::path> forget(const std::filesystem::path& path) const;

 private:
  std::filesystem::path nodes_list_;
  std::filesystem::path users_list_;
};

/// `path` as an absolute one, with no symlink in the part that exists, and no slash at its end.
std::filesystem::path real_path(const std::filesystem::path& path);

}  // namespace ferry::detail
