#pragma once

#include <map>
#include <set>

#include "persistence/base/descriptor.hpp"
#include "persistence/base/mutex.hpp"
#include "persistence/state/known_mounts.hpp"
#include "persistence/state/store.hpp"

namespace ferry::detail {

/// Answers whether a path still leads to the directory that a node was given. There are two
/// degrees. A share or the destination of a copy may be any directory, except the bare mount point
/// of a disk that is away: mounts() checks that. A file:// store must be the very same directory,
/// because the node remembers its files: open() checks both. Nothing is written into users'
/// directories. Any thread may call it. Failures throw.
class KnownDirectories {
 public:
  enum class Use : bool { read, write };

  /// With no `store` it remembers directories only in memory.
  KnownDirectories(Store* store, KnownMounts mounts) : store_(store), mounts_(std::move(mounts)) {}

  [[nodiscard]] const KnownMounts& mounts() const { return mounts_; }

  /// Opens `path` for one operation. It fails with ENODEV if that is missing, or is not the
  /// directory that it was at its first use. A directory that may be a bare mount point, being
  /// empty and no mount, counts as used only once it is opened for writing.
  Descriptor open(const std::filesystem::path& path, Use use);

  [[nodiscard]] bool knows(const std::filesystem::path& path);

  /// For a path that is not known, but at which the node has seen files, as Ferry 0.1 may have:
  /// makes open() refuse it while it is empty.
  void expect_files(const std::filesystem::path& path);

  /// Takes the directories at and below `path` as they are now, and the bare mount points above it
  /// as plain directories. Returns those that had been refused.
  std::set<std::filesystem::path> accept(const std::filesystem::path& path);

 private:
  struct Record {
    std::string identity;  ///< Empty if the path is not known.
    bool is_stored = false;
    bool expects_files = false;
  };

  Record record_of(const std::filesystem::path& path);
  Result<> remember(const std::filesystem::path& path, const std::string& identity);

  Store* store_;
  KnownMounts mounts_;
  Mutex mutex_;
  std::map<std::filesystem::path, Record> records_
      FERRY_GUARDED_BY(mutex_);  ///< A cache of the store's records.
};

/// Fails as KnownDirectories::open() does for a directory that is not the known one.
Error another_directory_at(const std::filesystem::path& path);

}  // namespace ferry::detail
