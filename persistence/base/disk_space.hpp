// How much room a local disk has, and how to tell that it has none.
#pragma once

#include <cerrno>
#include <cstdint>
#include <filesystem>
#include <optional>

namespace ferry::detail {

struct DiskSpace {
  std::uint64_t capacity_bytes = 0;
  /// What an ordinary user can still write. A quota may allow less, so a write can fail anyway.
  std::uint64_t free_bytes = 0;
  /// How many more files can be made. UINT64_MAX on a file system that does not count them.
  std::uint64_t free_inodes = 0;
};

/// The space of the file system that holds `path`, or nothing if it does not say.
std::optional<DiskSpace> disk_space(const std::filesystem::path& path);

/// Whether an errno means that there is no room: no blocks, no inodes, or a quota that is used up.
inline bool is_disk_full(int os_error) { return os_error == ENOSPC || os_error == EDQUOT; }

}  // namespace ferry::detail
