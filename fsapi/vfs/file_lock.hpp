#pragma once

#include <fcntl.h>

#include "actors/wire/codec.hpp"
#include "fsapi/vfs/range_set.hpp"

namespace ferry::detail {

/// A lock of flock, or of fcntl. As on a local disk, the two kinds do not see each other.
struct FileLock {
  enum class Kind : std::uint8_t { none, shared, exclusive };

  Kind kind = Kind::none;
  std::uint64_t owner = 0;
  bool is_flock = false;
  Range range = everything;
  FERRY_FIELDS(kind, owner, is_flock, range)
};

/// `lock` must count from the start of the file.
FileLock lock_of(const struct flock& lock, std::uint64_t owner);
struct flock to_flock(const FileLock& lock);
FileLock flock_of(int operation, std::uint64_t owner);

}  // namespace ferry::detail
