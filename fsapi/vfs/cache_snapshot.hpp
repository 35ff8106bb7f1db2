// What a cache of another node's directory held when it lost that node. The offline cache takes it
// over, so that the changes in it are logged and the files in it can still be read.
#pragma once

#include <chrono>
#include <functional>

#include "fsapi/vfs/extent.hpp"
#include "fsapi/vfs/status.hpp"

namespace ferry::detail {

/// Changes to one name were on their way, and the home has made the first few, or all, or none.
/// This is enough to find out later what the home has. It is a stored format.
struct Doubt {
  std::vector<std::string> paths;  ///< Each path that the name has had, from the oldest.
  /// Each modification time that the home's file may have, from the oldest. A deferred change sets
  /// the time to the nanosecond, so a file with none of these has been changed by somebody else.
  std::vector<std::chrono::nanoseconds> times;
  bool is_new = false;       ///< One of those changes makes the name.
  std::uint64_t number = 0;  ///< For a directory that is not new: its st_ino.
  FERRY_FIELDS(paths, times, is_new, number)
};

/// One name in a CacheSnapshot, as it is after all of the cache's changes.
struct CachedEntry {
  std::string path;  ///< Below the cache's directory, which itself has "".
  std::uint32_t mode = 0;
  std::uint64_t size = 0;
  std::chrono::nanoseconds modified{};
  bool is_removed = false;
  bool is_listed = false;        ///< For a directory: the snapshot has all its names.
  bool is_current = false;       ///< The cache had a delegation, and not only an earlier answer.
  bool is_changed_here = false;  ///< The cache has changed it at some time.
  std::optional<Doubt> doubt;    ///< Set if the home has not confirmed all those changes.
  bool is_dirty = false;         ///< Some of the unconfirmed changes are to its contents.
  bool has_new_attributes = false;
  RangeSet unchanged;  ///< For a dirty file: the bytes that the home is sure to have.
  /// For a new hard link: another path of the file, at which the home has `unchanged`.
  std::optional<std::string> source;
  RangeSet zeros;             ///< Known to be zeros, and so not among the bytes.
  std::vector<Extent> bytes;  ///< Those that CacheSnapshot::read_bytes does not give.
  /// The bytes that every version of the file has had since the time `base_modified`.
  RangeSet as_in_base;
  std::chrono::nanoseconds base_modified{};
  FERRY_FIELDS(path, mode, size, modified, is_removed, is_listed, is_current, is_changed_here,
               doubt, is_dirty, has_new_attributes, unchanged, source, zeros, bytes, as_in_base,
               base_modified)
};

struct CacheSnapshot {
  using ExtentSink = std::function<void(const Extent&)>;

  std::vector<CachedEntry> entries;  ///< A directory comes before what is in it.
  /// Passes on the bytes that are still in the cache's memory of the entry with that index. It may
  /// be null, and is not sent.
  std::function<void(std::size_t index, const ExtentSink&)> read_bytes;
  FERRY_FIELDS(entries)
};

inline std::chrono::nanoseconds since_epoch(const Moment& moment) {
  constexpr std::int64_t farthest = std::int64_t{1} << 33U;  // What fits in nanoseconds.
  return std::chrono::seconds(std::clamp(moment.seconds, -farthest, farthest)) +
         std::chrono::nanoseconds(moment.nanoseconds);
}

}  // namespace ferry::detail
