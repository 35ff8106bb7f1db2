#include "fsapi/session/home/home_file.hpp"

#include "actors/runtime/runtime.hpp"
#include "fsapi/vfs/errors.hpp"

namespace ferry::detail {

HomeFile::HomeFile(HomeDisk::Parts parts, const InodeKey& inode, const std::string& name)
    : disk(std::make_shared<HomeDisk>(std::move(parts), inode, name)) {
  disk->start();
}

// NOLINTNEXTLINE(bugprone-exception-escape): `disk` owns what shared_from_this() is asked for
HomeFile::~HomeFile() {
  if (!link_.empty() && !disk->runtime().has_shut_down()) disk->unlink_soon(link_);
  disk->close();
}

void HomeFile::keep_as(const std::filesystem::path& link) {
  const MutexLock lock(mutex_);
  link_ = link;
}

void FileGrant::end_locks() const {
  if (!has_locked_) return;
  if (const auto& body = file->disk->disk().body) {
    body->end_locks(this);
  } else {
    const auto closing = file->disk->disk().own_change(Watcher::OwnChange::close);
    locks_.end_all(file->disk->inode(), this);
  }
}

bool FileGrant::try_lock(const FileLock& lock) const {
  using Kind = FileLock::Kind;
  if (lock.kind > Kind::exclusive || lock.range.empty()) refuse(EINVAL);
  if (!lock.is_flock && lock.kind == Kind::exclusive && access_mode == O_RDONLY) {
    throw Error(Errc::denied, "it is open only to read", EBADF);
  }
  if (!lock.is_flock && lock.kind == Kind::shared && access_mode == O_WRONLY) {
    throw Error(Errc::denied, "it is open only to write", EBADF);
  }
  auto& home = *file->disk;
  has_locked_ = true;
  bool is_taken = false;
  if (const auto& body = home.disk().body) {
    is_taken = body->try_lock(this, lock);
  } else {
    // With the file's last lock, the table closes a descriptor that could write.
    const auto closing = home.disk().own_change(Watcher::OwnChange::close);
    is_taken = locks_.try_lock(home.inode(), this, lock,
                               [&] { return value_or_throw(home.disk().duplicate_descriptor()); });
  }
  // The last holder may have been a program here, which wrote before it let go.
  if (is_taken && lock.kind != Kind::none) value_or_throw(home.catch_up());
  return is_taken;
}

}  // namespace ferry::detail
