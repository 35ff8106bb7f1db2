#include "fsapi/vfs/file_system.hpp"

#include <sys/file.h>

#include <array>
#include <system_error>
#include <thread>

#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

// In the order of FileLock::Kind.
constexpr std::array<short, 3> fcntl_types{F_UNLCK, F_RDLCK, F_WRLCK};
constexpr std::array flock_types{LOCK_UN, LOCK_SH, LOCK_EX};

thread_local const Impatience* innermost = nullptr;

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

Impatience::Impatience(GivenUp given_up)
    : given_up_(std::move(given_up)), outer_(std::exchange(innermost, this)) {}

Impatience::~Impatience() { innermost = outer_; }

void throw_if_cancelled() {
  if (innermost != nullptr && innermost->given_up_()) refuse(EINTR);
}

void FileHandle::lock(const FileLock& lock, const GivenUp& given_up) {
  for (Duration pause = std::chrono::milliseconds(1); !try_lock(lock);
       pause = std::min<Duration>(2 * pause, limits::lock_retry)) {
    std::this_thread::sleep_for(pause);
    if (given_up()) refuse(EINTR);
  }
}

void refuse(int os_error) {
  throw Error(Error::from_errno(os_error, "").code(), std::generic_category().message(os_error),
              os_error);
}

}  // namespace ferry::detail
