// A volume as POSIX sees it. FUSE and the preload library are both written against this.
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
#include "fsapi/vfs/range_set.hpp"

namespace ferry::detail {

class Lanes;

/// Names a file of any type for as long as one FileSystem lasts. 0 is none.
using Ino = std::uint64_t;
inline constexpr Ino root_ino = 1;

struct Moment {
  std::int64_t seconds = 0;
  std::uint32_t nanoseconds = 0;

  static Moment of(const timespec& time) {
    return {time.tv_sec, static_cast<std::uint32_t>(time.tv_nsec)};
  }
  [[nodiscard]] timespec to_timespec() const {
    return {static_cast<time_t>(seconds), static_cast<long>(nanoseconds)};
  }
  [[nodiscard]] bool is_now() const { return nanoseconds == UTIME_NOW; }
  auto operator<=>(const Moment&) const = default;
  FERRY_FIELDS(seconds, nanoseconds)
};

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

/// One of flock, or of fcntl. As on a local disk, the two kinds do not see each other.
struct FileLock {
  enum class Kind : std::uint8_t { none, shared, exclusive };

  Kind kind = Kind::none;
  std::uint64_t owner = 0;
  bool is_flock = false;
  Range range = everything;
  FERRY_FIELDS(kind, owner, is_flock, range)
};

/// `lock` must count from the start of the file.
FileLock lock_of(const struct flock& lock, std::uint64_t owner);
struct flock to_flock(const FileLock& lock);
FileLock flock_of(int operation, std::uint64_t owner);

/// Whether the caller of a wait no longer wants it.
using GivenUp = std::function<bool()>;

/// While one exists, this thread's waits for a tree's home fail with EINTR once `given_up` holds.
class Impatience {
 public:
  explicit Impatience(GivenUp given_up);
  Impatience(const Impatience&) = delete;
  Impatience& operator=(const Impatience&) = delete;
  ~Impatience();

  static void check();

 private:
  GivenUp given_up_;
  const Impatience* outer_;
};

/// An open regular file. It goes on working after a rename or an unlink, and must not outlast its
/// FileSystem. If an earlier write was not stored, its next write(), flush() or sync() throws,
/// once.
class FileHandle {
 public:
  virtual ~FileHandle() = default;

  [[nodiscard]] virtual Ino ino() const = 0;
  /// Returns less than asked only at the end.
  virtual std::size_t read(std::uint64_t offset, std::span<std::byte> buffer) = 0;
  /// With no offset it appends. Returns where the data went.
  virtual std::uint64_t write(std::optional<std::uint64_t> offset,
                              std::span<const std::byte> data) = 0;
  virtual void allocate(int mode, Range range) = 0;
  /// As lseek with SEEK_HOLE, or else SEEK_DATA.
  virtual std::uint64_t seek(std::uint64_t offset, bool to_hole) = 0;
  /// For close: starts its writes on their way home, and ends the fcntl locks of `lock_owner`.
  virtual void flush(std::uint64_t lock_owner) = 0;
  virtual void sync() = 0;
  /// The front end is ending while a program still has the file open, and cannot finish its writes.
  virtual void abandon() {}

  /// Returns false if another owner is in the way.
  virtual bool try_lock(const FileLock& lock) = 0;
  /// A lock that is in the way, or one of Kind::none.
  virtual FileLock test_lock(const FileLock& lock) = 0;
  /// Tries until it has the lock, or fails with EINTR.
  void lock(const FileLock& lock, const GivenUp& given_up);
};

/// Any thread may call it. Failures throw an Error with the errno that a local disk would give.
class FileSystem {
 public:
  /// A front end with caches of its own.
  class Observer {
   public:
    virtual ~Observer() = default;
    /// What was said of `ino` is about to stop being true. It must neither block nor call the tree.
    virtual void suspect(Ino ino) = 0;
    /// Follows suspect(), and returns once no cache can say it any more. Its wait must be bounded.
    virtual void let_go(const std::vector<Ino>& inos) = 0;
    /// The tree keeps what is in use. It must neither block nor call the tree.
    virtual bool uses(Ino ino) = 0;
  };

  // `until` is how long an observer may repeat the answer, unless it is told to let go.
  struct Found {
    Ino ino = 0;
    Time until;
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

  virtual ~FileSystem() = default;

  /// Null ends it, after any call that is under way.
  virtual void observe(Observer* observer) = 0;

  /// Null unless it has them.
  virtual Lanes* lanes() { return nullptr; }

  virtual Found find(Ino directory, const std::string& name) = 0;
  virtual Seen status(Ino ino) = 0;
  /// With "." and "..".
  virtual std::vector<Entry> list(Ino directory) = 0;
  virtual std::string read_link(Ino ino) = 0;
  /// `wanted` is of R_OK, W_OK and X_OK.
  virtual void check_access(Ino ino, int wanted) = 0;
  /// The directory and name under which it was last seen.
  virtual std::pair<Ino, std::string> place_of(Ino ino) = 0;
  virtual struct statvfs space() = 0;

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

  virtual std::string get_xattr(Ino ino, const std::string& name) = 0;
  /// Each name ends in a NUL.
  virtual std::string list_xattrs(Ino ino) = 0;
  /// With no value it removes. `flags` are those of setxattr.
  virtual void set_xattr(Ino ino, const std::string& name, const std::optional<std::string>& value,
                         int flags) = 0;

  virtual void sync_directory(Ino directory) = 0;
  /// Returns once each change that is on its way home has been made, or is known to have failed.
  virtual void await_changes() {}
  /// Returns once the home has all changes, and throws if any since the start could not be made.
  /// Nothing works afterwards.
  virtual void close() = 0;

  /// How many bytes of each file in `directory`, a path, it has in memory. It asks nobody.
  virtual std::map<std::string, std::uint64_t> cached_in(const std::string& /*directory*/) {
    return {};
  }
};

/// What a program should get for `error`.
inline int errno_of(const Error& error) { return error.os_error() != 0 ? error.os_error() : EIO; }

[[noreturn]] void refuse(int os_error);

}  // namespace ferry::detail
