#pragma once

#include "fsapi/session/home/home_disk.hpp"
#include "fsapi/vfs/granted.hpp"
#include "fsapi/vfs/lock_table.hpp"

namespace ferry::detail {

/// Keeps one file open on its home, for any number of sessions on any nodes.
struct HomeFile {
  /// Starts the file's actors.
  HomeFile(HomeDisk::Parts parts, const InodeKey& inode, const std::string& name);
  HomeFile(const HomeFile&) = delete;
  HomeFile& operator=(const HomeFile&) = delete;
  ~HomeFile();

  /// Removes `link` when the file is closed, unless the node has shut down by then.
  void keep_as(const std::filesystem::path& link);

  const std::shared_ptr<HomeDisk> disk;

 private:
  Mutex mutex_;
  std::filesystem::path link_ FERRY_GUARDED_BY(mutex_);
};

/// The right to use one file, as one call of open() gave it. The grant is also the realm of the
/// locks that are taken through it, so they end with it.
struct FileGrant final : Granted {
  FileGrant(std::shared_ptr<HomeFile> granted, int mode, std::shared_ptr<void> held,
            LockTable& locks)
      : file(std::move(granted)), access_mode(mode), writing(std::move(held)), locks_(locks) {}
  FileGrant(const FileGrant&) = delete;
  FileGrant& operator=(const FileGrant&) = delete;
  ~FileGrant() override { end_locks(); }

  /// Takes, changes or ends a lock. Returns false if another owner is in the way. Failures throw.
  bool try_lock(const FileLock& lock) const;
  /// Ends all of the grant's locks in one step. It does not throw.
  void end_locks() const;

  const std::shared_ptr<HomeFile> file;
  const int access_mode;
  const std::shared_ptr<void> writing;  ///< As in Backed.

 private:
  LockTable& locks_;
  mutable std::atomic<bool> has_locked_ = false;
};

}  // namespace ferry::detail
