#include "persistence/system/disk_space.hpp"

#include <sys/statvfs.h>

#include <algorithm>

namespace ferry::detail {

std::optional<DiskSpace> disk_space(const std::filesystem::path& path) {
  struct statvfs status{};
  // Some FUSE file systems, and a tmpfs with no size, answer with zeros.
  if (::statvfs(path.c_str(), &status) != 0 || status.f_blocks == 0) return std::nullopt;
  const std::uint64_t block_bytes = status.f_frsize;
  return DiskSpace{status.f_blocks * block_bytes, status.f_bavail * block_bytes,
                   status.f_files == 0 ? UINT64_MAX : status.f_favail};
}

std::uint64_t bytes_to_evict(const std::filesystem::path& path, std::uint64_t bytes) {
  constexpr std::uint64_t kept_free_bytes = 256U << 20U;
  const auto space = disk_space(path);
  if (!space) return 0;
  const auto wanted = bytes + std::min(kept_free_bytes, space->capacity_bytes / 8);
  return wanted - std::min(wanted, space->free_bytes);
}

}  // namespace ferry::detail
