// An object store that is really a file system, as a share is. Besides contents it keeps types,
// permissions and times, and it can change a part of a file.
#pragma once

#include <fmt/format.h>

#include "ferry/object_store.hpp"
#include "fsapi/vfs/range_set.hpp"

namespace ferry::detail {

/// An ObjectInfo with what only a PosixStore knows. Other stores leave both numbers at 0.
struct EntryInfo : ObjectInfo {
  std::uint32_t mode = 0;    ///< As in st_mode.
  std::uint64_t number = 0;  ///< As in st_ino.
};

struct PosixAttributes {
  std::uint32_t mode = 0;  ///< As in st_mode.
  std::chrono::nanoseconds modified{};
  bool operator==(const PosixAttributes&) const = default;
};

/// A symlink's contents are its target. A FIFO or a socket has none.
class PosixStore : public ObjectStore {
 public:
  /// The version of a file. A cache can work it out without asking, as it sets the time itself.
  static std::string version_of(std::chrono::nanoseconds modified, std::uint64_t size) {
    return fmt::format("{}-{}", modified.count(), size);
  }

  // As query() and stat().
  virtual std::vector<EntryInfo> entries_in(const std::string& directory) = 0;
  virtual std::optional<EntryInfo> entry_at(const std::string& path) = 0;

  /// As put(). A directory can always be written by its owner, and gets no time.
  virtual std::string put_with(const std::string& path, const Upload& upload,
                               const Expected& expected, const PosixAttributes& attributes) = 0;
  /// Writes all of `upload` but `unchanged` into the file that is there, from front to back, and
  /// then sets the file's size and time. Returns the new version.
  virtual std::string patch(const std::string& path, const Upload& upload,
                            const RangeSet& unchanged, const std::string& expected,
                            std::chrono::nanoseconds modified) = 0;
  virtual void set_attributes(const std::string& path, std::uint32_t permissions,
                              std::optional<std::chrono::nanoseconds> modified) = 0;
  /// Removes what an interrupted put_with() may have left beside `path`.
  virtual void remove_part_of(const std::string& path) = 0;

  std::string put(const std::string& path, const Upload& upload, const Expected& expected) final;
  std::vector<ObjectInfo> query(const std::string& directory, const std::string& prefix) final;
  std::optional<ObjectInfo> stat(const std::string& path) final { return entry_at(path); }
};

// These two work on any store.
std::vector<EntryInfo> entries_in(ObjectStore& store, const std::string& directory);
std::optional<EntryInfo> entry_at(ObjectStore& store, const std::string& path);

}  // namespace ferry::detail
