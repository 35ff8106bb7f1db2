#include "persistence/base/disk_space.hpp"

#include <sys/statvfs.h>

namespace ferry::detail {

std::optional<DiskSpace> disk_space(const std::filesystem::path& path) {
  struct statvfs status{};
  // Some FUSE file systems, and a tmpfs with no size, answer with zeros.
  if (::statvfs(path.c_str(), &status) != 0 || status.f_blocks == 0) return std::nullopt;
  const std::uint64_t block_bytes = status.f_frsize;
  return DiskSpace{status.f_blocks * block_bytes, status.f_bavail * block_bytes,
                   status.f_files == 0 ? UINT64_MAX : status.f_favail};
}

}  // namespace ferry::detail
