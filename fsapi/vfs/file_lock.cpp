#include "fsapi/vfs/file_lock.hpp"

#include <sys/file.h>

#include <algorithm>
#include <array>

#include "fsapi/vfs/errors.hpp"

namespace ferry::detail {
namespace {

// In the order of FileLock::Kind.
constexpr std::array<short, 3> fcntl_types{F_UNLCK, F_RDLCK, F_WRLCK};
constexpr std::array flock_types{LOCK_UN, LOCK_SH, LOCK_EX};

}  // namespace

FileLock lock_of(const struct flock& lock, std::uint64_t owner) {
  const auto* type = std::ranges::find(fcntl_types, lock.l_type);
  const auto begin = lock.l_start + std::min<off_t>(lock.l_len, 0);
  if (type == fcntl_types.end() || begin < 0) refuse(EINVAL);
  const auto start = static_cast<std::uint64_t>(begin);
  return {static_cast<FileLock::Kind>(type - fcntl_types.begin()),
          owner,
          false,
          {start,
           lock.l_len == 0 ? endless : start + static_cast<std::uint64_t>(std::abs(lock.l_len))}};
}

struct flock to_flock(const FileLock& lock) {
  return {.l_type = fcntl_types.at(
              static_cast<std::size_t>(std::min(lock.kind, FileLock::Kind::exclusive))),
          .l_whence = SEEK_SET,
          .l_start = static_cast<off_t>(lock.range.begin),
          .l_len = lock.range.end == endless ? 0 : static_cast<off_t>(lock.range.size())};
}

FileLock flock_of(int operation, std::uint64_t owner) {
  const auto* type = std::ranges::find(flock_types, operation & ~LOCK_NB);
  if (type == flock_types.end()) refuse(EINVAL);
  return {static_cast<FileLock::Kind>(type - flock_types.begin()), owner, true};
}

}  // namespace ferry::detail
