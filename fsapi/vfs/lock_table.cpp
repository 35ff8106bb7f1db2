#include "fsapi/vfs/lock_table.hpp"

#include <sys/file.h>

#include "fsapi/vfs/errors.hpp"
#include "fsapi/vfs/open_flags.hpp"

namespace ferry::detail {
namespace {

using Kind = FileLock::Kind;

/// The kernel ties locks to an open file, so the table opens the file once more, for itself.
Descriptor open_to_lock(const Descriptor& file) {
  for (const int access_mode : {O_RDWR, O_RDONLY, O_WRONLY}) {
    auto own = open_past_lease([&] {
      return Descriptor(::open(file.proc_path().c_str(), system_open_flags(access_mode)));
    });
    if (own) return own;
  }
  refuse(errno == EMFILE || errno == ENFILE ? ENOLCK : errno);
}

/// Returns 0, or the errno.
int lock_in_kernel(const Descriptor& file, const FileLock& lock) {
  auto range = to_flock(lock);
  const int operation = lock.kind == Kind::none     ? LOCK_UN
                        : lock.kind == Kind::shared ? LOCK_SH
                                                    : LOCK_EX;
  const int status = lock.is_flock ? ::flock(file.get(), operation | LOCK_NB)
                                   : ::fcntl(file.get(), F_OFD_SETLK, &range);
  return status == 0 ? 0 : errno;
}

}  // namespace

bool LockTable::try_lock(const InodeKey& file, Realm realm, const FileLock& lock,
                         const Locate& locate) {
  const MutexLock guard(mutex_);
  auto entry = files_.find(file);
  if (entry == files_.end()) {
    if (lock.kind == Kind::none) return true;
    entry = files_.emplace(file, LockedFile{{}, open_to_lock(locate())}).first;
  }
  auto& [locks, descriptor] = entry->second;
  // With no other owner in the way, `lock` is also what all owners together hold of its range.
  int failure = locks.test(realm, lock).kind != Kind::none ? EAGAIN : 0;
  if (failure == 0 && lock.kind != Kind::none) failure = lock_in_kernel(descriptor, lock);
  if (failure == 0) {
    locks.take(realm, lock);
  } else if (lock.is_flock) {
    // As in the kernel, a flock that could not be changed is lost.
    locks.take(realm, {.owner = lock.owner, .is_flock = true});
  }
  if (failure != 0 || lock.kind == Kind::none) unlock_unheld(entry);
  if (failure != 0 && failure != EAGAIN && failure != EACCES) refuse(failure);
  return failure == 0;
}

FileLock LockTable::test_lock(const InodeKey& file, Realm realm, const FileLock& lock,
                              const Locate& locate) {
  const MutexLock guard(mutex_);
  const auto entry = files_.find(file);
  Descriptor own;
  if (entry == files_.end()) {
    own = open_to_lock(locate());
  } else if (auto other = entry->second.locks.test(realm, lock); other.kind != Kind::none) {
    return other;
  }
  auto asked = to_flock(lock);
  checked(::fcntl(own ? own.get() : entry->second.descriptor.get(), F_OFD_GETLK, &asked));
  return lock_of(asked, 0);
}

void LockTable::end_all(const InodeKey& file, Realm realm) {
  const MutexLock guard(mutex_);
  const auto entry = files_.find(file);
  if (entry == files_.end()) return;
  entry->second.locks.end_all(realm);
  unlock_unheld(entry);
}

void LockTable::end_all(Realm realm) {
  const MutexLock guard(mutex_);
  for (auto next = files_.begin(); next != files_.end();) {
    next->second.locks.end_all(realm);
    unlock_unheld(next++);
  }
}

void LockTable::unlock_unheld(Files::iterator file) {
  const auto& [locks, descriptor] = file->second;
  // Closing the descriptor would not do: a child process may have a copy until its exec.
  // The flock goes last, as in the kernel's own close.
  for (const auto& range : (RangeSet(everything) - locks.held(false)).inside()) {
    lock_in_kernel(descriptor, {.range = range});
  }
  if (locks.held(true).empty()) lock_in_kernel(descriptor, {.is_flock = true});
  if (locks.empty()) files_.erase(file);
}

}  // namespace ferry::detail
