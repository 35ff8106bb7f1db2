#pragma once

#include <functional>
#include <map>

#include "fsapi/vfs/file_locks.hpp"
#include "fsapi/vfs/status.hpp"
#include "persistence/base/descriptor.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// The locks that users of Ferry, on any node, have on the files of this node's disk. FileLocks
/// decides among those users. For each locked file, one descriptor holds all their locks in the
/// kernel too, so that they and the node's other programs exclude each other. Any thread may call
/// it. Failures throw.
class LockTable {
 public:
  using Realm = FileLocks::Realm;
  /// Gives any descriptor of the file, which may be one of O_PATH. It is called only for a file
  /// that has no locks yet.
  using Locate = std::function<Descriptor()>;

  /// Takes, changes or ends a lock. Returns false if another owner is in the way.
  bool try_lock(const InodeKey& file, Realm realm, const FileLock& lock, const Locate& locate);
  /// A lock that is in the way, or one of Kind::none.
  FileLock test_lock(const InodeKey& file, Realm realm, const FileLock& lock, const Locate& locate);

  /// Ends all locks that the owners in `realm` have on `file`.
  void end_all(const InodeKey& file, Realm realm);
  /// Ends all locks that the owners in `realm` have on any file.
  void end_all(Realm realm);

 private:
  struct LockedFile {
    FileLocks locks;
    Descriptor descriptor;
  };
  using Files = std::map<InodeKey, LockedFile>;

  /// Gives back to the kernel what no owner holds any more.
  void unlock_unheld(Files::iterator file) FERRY_REQUIRES(mutex_);

  Mutex mutex_;
  Files files_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
