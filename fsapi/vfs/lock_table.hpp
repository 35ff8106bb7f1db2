#pragma once

#include <sys/file.h>

#include <cerrno>
#include <filesystem>
#include <map>
#include <mutex>

#include "fsapi/vfs/file_system.hpp"
#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

/// A tree's locks, as the kernel's own on a local file that stands for the locked one. Each owner
/// has a descriptor of its own. Any thread may call it.
class LockTable {
 public:
  bool try_lock(Ino ino, const std::filesystem::path& file, const FileLock& lock) {
    if (lock.kind == FileLock::Kind::none && lock.is_flock) return end(ino, lock.owner, true), true;
    const std::lock_guard guard(mutex_);
    auto asked = to_flock(lock);
    const int operation = lock.kind == FileLock::Kind::shared ? LOCK_SH : LOCK_EX;
    const int descriptor = descriptor_for(ino, file, lock);
    const int status = lock.is_flock ? ::flock(descriptor, operation | LOCK_NB)
                                     : ::fcntl(descriptor, F_OFD_SETLK, &asked);
    if (status != 0 && errno != EAGAIN && errno != EACCES) refuse(errno);
    return status == 0;
  }

  FileLock test_lock(Ino ino, const std::filesystem::path& file, const FileLock& lock) {
    const std::lock_guard guard(mutex_);
    auto asked = to_flock(lock);
    if (::fcntl(descriptor_for(ino, file, lock), F_OFD_GETLK, &asked) != 0) refuse(errno);
    return lock_of(asked, 0);
  }

  void end(Ino ino, std::uint64_t owner, bool is_flock) {
    const std::lock_guard guard(mutex_);
    owners_.erase({ino, is_flock, owner});
  }

 private:
  int descriptor_for(Ino ino, const std::filesystem::path& file, const FileLock& lock) {
    auto& descriptor = owners_[{ino, lock.is_flock, lock.owner}];
    if (!descriptor) descriptor = Descriptor(::open(file.c_str(), O_RDWR | O_CLOEXEC));
    if (!descriptor) refuse(ENOLCK);
    return descriptor.get();
  }

  std::mutex mutex_;
  std::map<std::tuple<Ino, bool, std::uint64_t>, Descriptor> owners_;
};

}  // namespace ferry::detail
