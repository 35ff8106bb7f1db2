// What is known of one inode.
#pragma once

#include <sys/stat.h>
#include <algorithm>
#include <limits>

#include <cstdint>
#include <string>
#include <string_view>
#include <utility>

#include "actors/wire/codec.hpp"

namespace ferry::detail {

/// Names a file of any type for as long as one FileSystem lasts. 0 is none.
using Ino = std::uint64_t;
inline constexpr Ino root_ino = 1;

/// A timespec that can be sent.
struct Moment {
  std::int64_t seconds = 0;
  std::uint32_t nanoseconds = 0;

  static Moment of(const timespec& time) {
    return {time.tv_sec, static_cast<std::uint32_t>(time.tv_nsec)};
  }
  /// Where time_t has 32 bits, a time after January 2038 becomes the last that fits.
  [[nodiscard]] timespec to_timespec() const {
    using Limits = std::numeric_limits<time_t>;
    return {.tv_sec = static_cast<time_t>(
                std::clamp<std::int64_t>(seconds, Limits::min(), Limits::max())),
            .tv_nsec = static_cast<long>(nanoseconds)};
  }
  [[nodiscard]] bool is_now() const { return nanoseconds == UTIME_NOW; }
  auto operator<=>(const Moment&) const = default;
  FERRY_FIELDS(seconds, nanoseconds)
};

inline Moment moment_at(std::chrono::nanoseconds time) {
  const auto seconds = std::chrono::floor<std::chrono::seconds>(time);
  return {seconds.count(), static_cast<std::uint32_t>((time - seconds).count())};
}

/// Tells a file on its home's disk from all others, even from a later one with the same number.
struct Identity {
  std::uint64_t device = 0;
  std::uint64_t number = 0;
  Moment born;
  auto operator<=>(const Identity&) const = default;
  FERRY_FIELDS(device, number, born)
};

/// A device and an inode number, which name a file among all that a node has at one time.
using InodeKey = std::pair<std::uint64_t, std::uint64_t>;

inline InodeKey key_of(const struct stat& status) { return {status.st_dev, status.st_ino}; }
inline InodeKey key_of(const Identity& identity) { return {identity.device, identity.number}; }

/// An inode as its home describes it to a cache.
struct Status {
  Identity identity;
  std::uint32_t mode = 0;
  std::uint32_t links = 0;
  std::uint32_t owner = 0;
  std::uint32_t group = 0;
  std::uint64_t size = 0;
  std::uint64_t blocks = 0;
  Moment accessed;
  Moment modified;
  Moment changed;
  /// What the home's user may do, of R_OK, W_OK and X_OK, if that user is not the owner.
  std::uint8_t access = 0;
  bool has_xattrs = false;
  /// The home's clock has passed `changed`, so that any further change will alter `changed`.
  bool is_settled = false;
  std::string target;  ///< What a symlink points to.
  /// The file is immutable or append-only, as by chattr. Only the home uses this, so it is not
  /// sent.
  bool is_immutable = false;
  FERRY_FIELDS(identity, mode, links, owner, group, size, blocks, accessed, modified, changed,
               access, has_xattrs, is_settled, target)
};

/// Whether removing or emptying the file would destroy bytes that no other link has.
inline bool is_only_copy(const Status& status) {
  return S_ISREG(status.mode) && status.size > 0 && status.links <= 1;
}

inline bool is_user_xattr(std::string_view name) { return name.starts_with("user."); }

}  // namespace ferry::detail
