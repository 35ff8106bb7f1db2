#pragma once

#include <sys/stat.h>

#include <span>

#include "fsapi/disk/file_location.hpp"
#include "fsapi/vfs/file_locks.hpp"

namespace ferry::detail {

/// The bytes of a file of this node that has no descriptor, such as a file of a memory volume. Any
/// thread may call it. Failures throw.
class Body {
 public:
  virtual ~Body() = default;

  /// The device and the inode number in the status tell the file from any other.
  virtual struct stat status() = 0;
  virtual std::uint64_t size() = 0;
  virtual std::size_t read(std::uint64_t offset, std::span<std::byte> buffer) = 0;
  virtual void write(std::uint64_t offset, std::span<const std::byte> data) = 0;
  virtual void resize(std::uint64_t size) = 0;
  /// For a program's fsync.
  virtual void sync() = 0;
  /// For a task's checkpoint, which must not outlive the writes before it.
  virtual void make_durable() = 0;
  /// How a checkpoint finds the file again. Nothing if the file has no name.
  virtual std::optional<FileLocation> location() = 0;
  /// The directory of this disk that the file's volume is saved to.
  [[nodiscard]] virtual std::filesystem::path directory() const = 0;

  /// Takes, changes or ends a lock. Returns false if another owner is in the way.
  virtual bool try_lock(FileLocks::Realm realm, const FileLock& lock) = 0;
  /// Ends all locks that the owners in `realm` have on the file. It must not throw.
  virtual void end_locks(FileLocks::Realm realm) = 0;
};

}  // namespace ferry::detail
