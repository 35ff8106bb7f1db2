#include "persistence/base/disk_reserve.hpp"

#include <fcntl.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include <algorithm>

#include <tuple>
#include "persistence/base/descriptor.hpp"
#include "persistence/base/disk_space.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

constexpr std::uint64_t block_bytes = 4U << 10U;
constexpr std::uint64_t least_piece_bytes = 16U << 10U;
constexpr std::uint64_t most_piece_bytes = 256U << 10U;

/// The whole reserve is 4 MiB, or a sixteenth of a disk that is too small for that.
std::uint64_t piece_bytes_on(const fs::path& disk) {
  const auto space = disk_space(disk);
  const auto share = space ? space->capacity_bytes / 16 / DiskReserve::all_pieces : UINT64_MAX;
  // A file past the process's limit would raise SIGXFSZ.
  rlimit file_size{RLIM_INFINITY, RLIM_INFINITY};
  ::getrlimit(RLIMIT_FSIZE, &file_size);
  const auto bytes = std::min<std::uint64_t>(std::clamp(share, least_piece_bytes, most_piece_bytes),
                                             file_size.rlim_cur);
  return bytes - bytes % block_bytes;
}

}  // namespace

DiskReserve::DiskReserve(fs::path directory)
    : directory_(std::move(directory)), piece_bytes_(piece_bytes_on(directory_.parent_path())) {
  for (std::uint64_t piece = 0; piece < all_pieces && held_bytes_ == piece * piece_bytes_;
       ++piece) {
    struct stat status{};
    if (::stat(path_of(piece).c_str(), &status) != 0) break;
    held_bytes_ += std::min(static_cast<std::uint64_t>(status.st_size), piece_bytes_);
  }
}

fs::path DiskReserve::path_of(std::uint64_t piece) const {
  return directory_ / std::to_string(piece);
}

void DiskReserve::refill(std::uint64_t inodes_left) {
  const MutexLock lock(mutex_);
  is_over_quota_ = false;
  while (!is_whole()) {
    const auto space =
        disk_space(directory_.parent_path()).value_or(DiskSpace{0, UINT64_MAX, UINT64_MAX});
    const auto piece = held_bytes_ / piece_bytes_;
    const auto had = held_bytes_ % piece_bytes_;
    const auto more = std::min(piece_bytes_ - had, space.free_bytes / block_bytes * block_bytes);
    if (more == 0 || (had == 0 && space.free_inodes <= inodes_left)) return;
    if (!allocate(piece, had + more)) {
      is_over_quota_ = errno == EDQUOT;
      std::ignore = had == 0 ? ::unlink(path_of(piece).c_str())
                             : ::truncate(path_of(piece).c_str(), static_cast<off_t>(had));
      return;
    }
    held_bytes_ += more;
  }
}

/// Sets errno if it fails.
bool DiskReserve::allocate(std::uint64_t piece, std::uint64_t bytes) const {
  if (piece == 0 && ::mkdir(directory_.c_str(), 0700) != 0 && errno != EEXIST) return false;
  const Descriptor file(::open(path_of(piece).c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0600));
  if (!file) return false;
  errno = ::posix_fallocate(file.get(), 0, static_cast<off_t>(bytes));
  return errno == 0;
}

bool DiskReserve::release_blocks(int kept) { return release(kept, least_piece_bytes); }

bool DiskReserve::release_piece(int kept) { return release(kept, piece_bytes_); }

bool DiskReserve::release(int kept, std::uint64_t step_bytes) {
  const MutexLock lock(mutex_);
  if (held_bytes_ <= kept * piece_bytes_) return false;
  const auto piece = (held_bytes_ - 1) / piece_bytes_;
  const auto had = held_bytes_ - piece * piece_bytes_;
  const auto left = had - std::min(had, step_bytes);
  std::ignore = left == 0 ? ::unlink(path_of(piece).c_str())
                          : ::truncate(path_of(piece).c_str(), static_cast<off_t>(left));
  held_bytes_ -= had - left;
  return true;
}

std::uint64_t DiskReserve::room(int kept) const {
  const auto space = disk_space(directory_.parent_path());
  const MutexLock lock(mutex_);
  if (!space && !is_over_quota_) return UINT64_MAX;
  const auto in_all = (is_over_quota_ ? 0 : space->free_bytes) + held_bytes_;
  return in_all - std::min(in_all, kept * piece_bytes_);
}

}  // namespace ferry::detail
