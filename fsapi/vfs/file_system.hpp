// The one interface to a source of files, by inode, as POSIX sees it. Each backend implements it,
// and each front end (the API, FUSE and the preload library) is written against it.
#pragma once

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "actors/base/clock.hpp"
#include "actors/base/inputs.hpp"
#include "fsapi/vfs/errors.hpp"
#include "fsapi/vfs/extent.hpp"
#include "fsapi/vfs/file_lock.hpp"
#include "fsapi/vfs/session_image.hpp"
#include "fsapi/vfs/status.hpp"
#include "persistence/base/cancellation.hpp"

namespace ferry::detail {

class FastPaths;
class FileHandle;
class WalIndexHandle;

/// What chmod, chown, truncate and utimensat set.
struct Change {
  std::optional<std::uint32_t> mode;
  std::optional<std::uint32_t> owner;
  std::optional<std::uint32_t> group;
  std::optional<std::uint64_t> size;
  std::optional<Moment> accessed;
  std::optional<Moment> modified;
  FERRY_FIELDS(mode, owner, group, size, accessed, modified)
};

/// What a ferry::File needs of a handle that it uses while this node has the file's delegation.
class DelegatedFile {
 public:
  virtual ~DelegatedFile() = default;

  /// Whether this node has a delegation that covers `mode`. It asks nobody. The handle gives right
  /// answers without one too, but each then costs a round trip.
  [[nodiscard]] virtual bool is_delegated(Mode mode) = 0;
  /// Names the author of the handle's later writes and resizes.
  virtual void set_author(const std::optional<Author>& author) = 0;
  virtual std::uint64_t size() = 0;
  virtual void resize(std::uint64_t size) = 0;
  /// Sends the file's writes to its home, and returns a function that waits until the home has
  /// answered for them and for the file's creation. That throws a failure that the handle has not
  /// reported yet, and may outlast the handle, but not its FileSystem.
  [[nodiscard]] virtual std::function<void()> write_back() = 0;

  /// As content::hash_range(), of what the home's disk has.
  virtual ContentHash hash_at_home(Range range) = 0;

  // Hints that spare the link, until the handle is closed.
  /// Its reads say nothing of which other files will be read.
  virtual void read_alone() = 0;
  /// What is written to this file resembles `basis`, of the same file system.
  virtual void will_resemble(Ino basis) = 0;
  /// This file resembles `basis`, which is on this node, and has that size.
  virtual void resembles(std::shared_ptr<FileHandle> basis, std::uint64_t size) = 0;
};

/// An open regular file. It goes on working after a rename or an unlink, and must not outlast its
/// FileSystem. If an earlier write was not stored, its next write(), flush() or sync() throws,
/// once.
class FileHandle {
 public:
  /// Waits for a session that has been asked for, or throws. It can be called more than once.
  using SessionFuture = std::function<SessionImage()>;

  virtual ~FileHandle() = default;

  [[nodiscard]] virtual Ino ino() const = 0;
  /// Returns less than asked only at the end of the file.
  virtual std::size_t read(std::uint64_t offset, std::span<std::byte> buffer) = 0;
  /// With no offset it appends. Returns where the data went.
  virtual std::uint64_t write(std::optional<std::uint64_t> offset,
                              std::span<const std::byte> data) = 0;
  virtual void allocate(int mode, Range range) = 0;
  /// As lseek with SEEK_HOLE, or else SEEK_DATA.
  virtual std::uint64_t seek(std::uint64_t offset, bool to_hole) = 0;
  /// For close: starts the file's writes on their way home, and ends the fcntl locks of
  /// `lock_owner`.
  virtual void flush(std::uint64_t lock_owner) = 0;
  virtual void sync() = 0;
  /// The front end is ending while a program still has the file open, and cannot finish its writes.
  virtual void abandon() {}

  /// Returns false if another owner is in the way.
  virtual bool try_lock(const FileLock& lock) = 0;
  /// A lock that is in the way, or one of Kind::none.
  virtual FileLock test_lock(const FileLock& lock) = 0;
  /// Tries until it has the lock, or until throw_if_cancelled() throws.
  void lock(const FileLock& lock);

  /// Asks the file's home for a session under range leases, which can move to other nodes and
  /// outlasts the handle. The handle must be open with the same access mode.
  virtual SessionFuture open_session(const SessionOptions& options) = 0;
  /// Nothing unless the file is on this node's disk, and its bytes cannot change without that.
  virtual std::optional<ContentVersion> content_version() { return std::nullopt; }
  /// Null unless the file is another node's, and is cached under delegations.
  virtual DelegatedFile* delegated() { return nullptr; }
  /// Null unless the file is the WAL index of an SQLite database: see WalIndexes.
  virtual WalIndexHandle* wal_index() { return nullptr; }
};

/// Calls `attempt` with growing pauses until it returns true, or throw_if_cancelled() throws.
void retry_lock(const std::function<bool()>& attempt);

/// Any thread may call it. Failures throw an Error with the errno that a local disk would give.
class FileSystem {
 public:
  /// A front end with caches of its own.
  class Observer {
   public:
    virtual ~Observer() = default;
    /// What was said of `ino` is about to stop being true. It must neither block nor call the file
    /// system.
    virtual void suspect(Ino ino) = 0;
    /// Follows suspect(), and returns once no cache can repeat the old answers. Its wait must be
    /// bounded.
    virtual void let_go(const std::vector<Ino>& inos) = 0;
    /// The file system does not forget an inode that is in use. This must neither block nor call
    /// the file system.
    virtual bool uses(Ino ino) = 0;
    /// Another user has renamed `directory`, and `path` now leads to it from the root. This must
    /// neither block nor call the file system.
    virtual void directory_moved(Ino /*directory*/, const std::string& /*path*/) {}
  };

  // `until` is how long an observer may repeat the answer, unless it is told to let go.
  struct Found {
    Ino ino = 0;  ///< 0 if the directory has no such name.
    Time until;
    std::uint32_t type = 0;  ///< As in st_mode.
  };
  struct Seen {
    struct stat status{};
    Time until;
  };
  struct Entry {
    std::string name;
    std::uint64_t number = 0;  ///< As in st_ino.
    std::uint32_t type = 0;    ///< As in st_mode.
  };
  struct EntryWithStatus {
    std::string name;
    Ino ino = 0;
    struct stat status{};
  };

  virtual ~FileSystem() = default;

  /// A null `observer` ends the observing, after any call to the old one that is under way.
  virtual void observe(Observer* observer) = 0;

  /// The shared-memory fast paths of the preload library, or null if this file system has none.
  virtual FastPaths* fast_paths() { return nullptr; }

  virtual Found find(Ino directory, const std::string& name) = 0;
  /// A shortcut for a path of several plain names, which spares a step for each. Returns the
  /// directory at `path`. Returns 0 if it has no shortcut, or if anything on the way is not a
  /// directory: the caller then goes name by name.
  virtual Ino find_directory(Ino /*directory*/, const std::string& /*path*/) { return 0; }
  /// For a source whose upper directories may be hidden from its user: what is at `path`, which has
  /// only plain names and must exist. Nothing, by default, and the caller then goes name by name.
  virtual std::optional<Found> find_by_path(Ino /*directory*/, const std::string& /*path*/) {
    return std::nullopt;
  }
  virtual Seen status(Ino ino) = 0;
  /// With "." and "..".
  virtual std::vector<Entry> list(Ino directory) = 0;
  /// Without "." and "..". The names are those that the directory had at one moment.
  virtual std::vector<EntryWithStatus> list_with_status(Ino directory) = 0;
  virtual std::string read_link(Ino ino) = 0;
  /// `wanted` is of R_OK, W_OK and X_OK.
  virtual void check_access(Ino ino, int wanted) = 0;
  /// The directory and name under which `ino` was last seen.
  virtual std::pair<Ino, std::string> place_of(Ino ino) = 0;
  virtual struct statvfs space() = 0;
  /// The permissions that the API must clear from those of a new file or directory.
  virtual std::uint32_t umask() { return 022; }

  /// `mode` has the type. `target` is for a symlink.
  virtual Ino make(Ino directory, const std::string& name, std::uint32_t mode,
                   const std::string& target) = 0;
  virtual void link(Ino ino, Ino directory, const std::string& name) = 0;
  virtual void remove(Ino directory, const std::string& name, bool is_directory) = 0;
  /// `flags` are those of renameat2.
  virtual void rename(Ino directory, const std::string& name, Ino new_directory,
                      const std::string& new_name, unsigned flags) = 0;
  /// The size can be set whatever the mode, if the caller has the file open to write.
  virtual void change(Ino ino, const Change& change, bool is_writer) = 0;

  /// Only the access mode, O_TRUNC and O_EXCL in `flags` count.
  virtual std::unique_ptr<FileHandle> open(Ino ino, int flags) = 0;
  virtual std::unique_ptr<FileHandle> create(Ino directory, const std::string& name, int flags,
                                             std::uint32_t permissions) = 0;

  // By default a file system has no extended attributes.
  virtual std::string get_xattr(Ino ino, const std::string& name);
  /// Each name ends in a NUL.
  virtual std::string list_xattrs(Ino /*ino*/) { return {}; }
  /// With no value it removes. `flags` are those of setxattr.
  virtual void set_xattr(Ino ino, const std::string& name, const std::optional<std::string>& value,
                         int flags);

  /// Returns once the names in `directory` would survive a power cut.
  virtual void sync_directory(Ino directory) = 0;
  /// Returns once all that any node has written at or below `ino` would survive a power cut. Throws
  /// if a write to a file that is still open there could not be stored.
  virtual void sync_tree(Ino ino) = 0;
  /// Returns once each change that is on its way home has been made, or is known to have failed.
  virtual void await_changes() {}
  /// For a cache: asks the home what programs outside Ferry have changed there. The result waits
  /// for the answer, and returns whether anything cached was dropped since this call. Calls that go
  /// to the home in between are answered after it. The result is null if the cache already shows
  /// all that `inputs` can have told of, or if nothing of the kind is cached.
  virtual std::function<bool()> revalidate(const Inputs& /*inputs*/) { return nullptr; }
  /// Returns once the home has all changes, and throws if any since the start could not be made.
  /// Nothing works afterwards.
  virtual void close() = 0;

  /// How many bytes of each file in `directory`, a path, it has in memory. It asks nobody.
  virtual std::map<std::string, std::uint64_t> cached_in(const std::string& /*directory*/) {
    return {};
  }
};

}  // namespace ferry::detail
