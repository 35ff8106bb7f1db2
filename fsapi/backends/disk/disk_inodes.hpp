#pragma once

#include <unordered_map>

#include "fsapi/backends/disk/disk_access.hpp"
#include "fsapi/delegations/server/failed_changes.hpp"
#include "fsapi/disk/disk_status.hpp"

namespace ferry::detail {

/// The inodes that one DiskFileSystem has numbered, and where each was last seen. Only open files
/// take a descriptor. Any other inode is opened by its names from the root, and then checked to be
/// the same. Any thread may call it, and its lock is never held during a system call.
///
/// For this node's own use, it forgets an inode that has been idle for limits::idle_inode_time.
/// For a cache, it keeps each inode until forget().
class DiskInodes {
 public:
  /// What the server of a cache adds. Either may be null.
  struct Hooks {
    /// Called before an inode is forgotten because a new file has its inode number.
    std::function<void(Ino)> on_replaced;
    /// Looks for an inode that is no longer where it was seen. The result is empty if it fails.
    std::function<Descriptor(Ino)> search;
  };

  DiskInodes(const DiskAccess& access, Descriptor root, Hooks hooks);

  [[nodiscard]] const Descriptor& root() const { return *root_; }
  [[nodiscard]] bool has(Ino ino) const;
  [[nodiscard]] std::size_t size() const;
  /// 0 if the inode is unknown.
  [[nodiscard]] Ino ino_of(const InodeKey& key) const;
  /// `directory` and those above it, as far as they are known.
  [[nodiscard]] std::vector<Ino> ancestry_of(Ino directory) const;

  // These throw ESTALE for an inode that is unknown.
  Identity identity_of(Ino ino);
  InodeKey key_of(Ino ino) { return detail::key_of(identity_of(ino)); }
  /// The name may be a path, if learn() was given one.
  EntryName place_of(Ino ino);
  void set_place(Ino ino, const EntryName& place);
  /// From the root. It is empty for the root, and nothing if an ancestor is unknown.
  std::optional<std::string> path_of(Ino ino);

  /// Notes that `place` leads to `identity`, a file of `type`, and returns the inode's number.
  /// `chosen`, unless it is 0, is the number for an inode that has just been made.
  Ino learn(const EntryName& place, const Identity& identity, std::uint32_t type, Ino chosen = 0);
  /// Takes over what a cache knows from an earlier connection.
  void adopt(const std::vector<delegations::KnownInode>& inodes, Ino least_free);
  void forget(Ino ino);

  /// While `opened` lasts, the inode is reached through it, and is not forgotten for being idle.
  void note_open(Ino ino, const SharedDescriptor& opened, int access_mode);
  /// Any descriptor of note_open() that can write, or null.
  SharedDescriptor open_writer(Ino ino);

  /// A descriptor that may be one of O_PATH. Throws ESTALE if the inode cannot be found any more.
  SharedDescriptor open(Ino ino);
  /// The same, but it does not search: the result is null if the inode has moved.
  SharedDescriptor open_in_place(Ino ino);
  /// Opens the inode where it was last seen. The result is empty if something else is there.
  Descriptor open_by_name(Ino ino, int flags = O_PATH);
  /// Opens a regular file with system_open_flags(), or throws.
  Descriptor open_file(Ino ino, int access_mode);
  struct stat status_of(Ino ino);

 private:
  struct Opened {
    std::weak_ptr<const Descriptor> descriptor;
    int access_mode = O_RDONLY;
  };
  struct Inode {
    Identity identity;
    EntryName place;
    std::uint32_t type = 0;  ///< As in st_mode, or 0 if the inode was adopted.
    std::vector<Opened> opened;
    Time used_at;
  };

  Inode& at(Ino ino) FERRY_REQUIRES(mutex_);
  [[nodiscard]] std::vector<Ino> ancestry_locked(Ino directory) const FERRY_REQUIRES(mutex_);
  void set_place_locked(Ino ino, const EntryName& place) FERRY_REQUIRES(mutex_);
  void forget_locked(Ino ino) FERRY_REQUIRES(mutex_);
  void forget_idle(Time now) FERRY_REQUIRES(mutex_);
  /// The known inode that has the inode number of `identity` but is another file, or 0.
  [[nodiscard]] Ino replaced_by(const Identity& identity, Ino chosen) const FERRY_REQUIRES(mutex_);
  /// The root's descriptor, or any of note_open(), or null.
  SharedDescriptor open_descriptor(Ino ino);

  const DiskAccess& access_;
  const SharedDescriptor root_;
  const Hooks hooks_;
  mutable Mutex mutex_;
  std::unordered_map<Ino, Inode> inodes_ FERRY_GUARDED_BY(mutex_);
  std::map<InodeKey, Ino> by_key_ FERRY_GUARDED_BY(mutex_);
  Ino next_ino_ FERRY_GUARDED_BY(mutex_) = root_ino + 2;
  Time forgets_at_ FERRY_GUARDED_BY(mutex_);  ///< When idle inodes are next looked for.
};

}  // namespace ferry::detail
