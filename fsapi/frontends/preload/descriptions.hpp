#pragma once

#include <atomic>
#include <map>

#include "fsapi/frontends/preload/maps.hpp"
#include "fsapi/vfs/fast_path.hpp"
#include "persistence/base/descriptor.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

class Rescuer;

/// What POSIX calls an open file description: all that its descriptors share, in any processes.
class FileDescription {
 public:
  /// `file` is null for a directory, and under O_PATH.
  FileDescription(preload::Subject subject, std::unique_ptr<FileHandle> file, int flags,
                  FastPaths* fast_paths)
      : subject_(subject), file_(std::move(file)), flags_(flags), fast_paths_(fast_paths) {}
  FileDescription(const FileDescription&) = delete;
  FileDescription& operator=(const FileDescription&) = delete;
  ~FileDescription();

  [[nodiscard]] const preload::Subject& subject() const { return subject_; }
  [[nodiscard]] int flags() const { return flags_; }
  void set_flags(int flags);
  [[nodiscard]] std::int64_t offset() const { return offset_; }
  /// The descriptor may be written past the library, so fast paths are suspended until it closes.
  void expose();
  void abandon() const {
    if (file_) file_->abandon();
  }
  /// Throws unless it is a regular file, open for more than `forbidden_mode`.
  [[nodiscard]] FileHandle& file(int forbidden_mode = O_ACCMODE) const;

  /// A negative offset stands for the description's own, which then advances.
  std::string read(std::int64_t offset, std::size_t size);
  void write(std::int64_t offset, std::string_view data, bool appends = false);
  std::int64_t seek(std::int64_t distance, int whence, const Maps& maps);

  struct flock lock(int command, struct flock asked, pid_t process, const Maps& maps);
  void flock(int operation);
  /// Returns whether its last close may end a lock.
  bool flush(pid_t process);
  [[nodiscard]] bool is_locked_by(pid_t process);

 private:
  [[nodiscard]] std::shared_ptr<void> suspend_fast_paths() const {
    return fast_paths_ != nullptr ? fast_paths_->suspend() : nullptr;
  }
  /// For all of an operation that uses the offset. The caller must have suspended fast paths. So a
  /// replay, which runs inside the file system's lock, has no rival and takes no lock here.
  [[nodiscard]] std::optional<MutexLock> lock_offset();
  void take(const FileLock& lock, bool waits);

  preload::Subject subject_;
  std::unique_ptr<FileHandle> file_;
  std::atomic<int> flags_;
  FastPaths* fast_paths_;
  Mutex offset_mutex_;
  std::atomic<std::int64_t> offset_ = 0;
  Mutex owners_mutex_;
  std::set<std::uint64_t> lock_owners_ FERRY_GUARDED_BY(owners_mutex_);
  std::shared_ptr<void> exposure_ FERRY_GUARDED_BY(owners_mutex_);
};

/// A run's open descriptions, and the sockets that stand for them. Any thread may call it.
class Descriptions {
 public:
  Descriptions(std::string run, const Maps& maps, std::shared_ptr<Rescuer> rescuer);

  /// Returns the program's socket.
  Descriptor add(preload::Subject subject, std::unique_ptr<FileHandle> file, int flags);
  /// Adds a file that `process` has opened on its fast path. The description has no socket yet,
  /// and its handle is in `subject`.
  void add_unshared(preload::Subject subject, std::unique_ptr<FileHandle> file, int flags,
                    pid_t process);
  void close_unshared(std::uint64_t handle);
  void share(std::uint64_t handle, Descriptor socket);
  std::shared_ptr<FileDescription> at(std::uint64_t handle);
  /// Has the fcntl locks of `process` end when that process does.
  void watch(pid_t process);
  /// Calls FileHandle::abandon() on each open file.
  void abandon_files();

  /// Readable when catch_up() has work.
  [[nodiscard]] const Descriptor& events() const { return events_; }
  /// Acts on all that programs have done past the library: writes, last closes and exits.
  void catch_up();
  /// The first failure of a write whose program could not be told.
  [[nodiscard]] std::optional<Error> failure();
  void note_failure(const Error& error);
  /// Throws if such a write to `file` has failed since it was last emptied. Its writer may have
  /// ended as if all were well, so it must not take another file's place.
  void check_complete(const preload::Subject& file);
  /// Throws if `removed` is beside such a file in `directory`, and so may be its old version.
  void check_removable(const preload::Subject& directory, const std::string& removed);
  void note_emptied(const preload::Subject& file);

 private:
  struct Entry {
    Descriptor socket;  ///< Or a pidfd, if there is no description.
    std::shared_ptr<FileDescription> description;
    pid_t process = 0;
    pid_t only_holder = 0;  ///< While it has no socket.
  };

  void listen_to(std::uint64_t handle, Entry entry) FERRY_REQUIRES(mutex_);
  /// Returns false at its last close.
  bool take_writes(const Entry& entry);
  /// Rescues `bytes` and all that waits behind them, and returns the error that says where they
  /// are.
  Error give_up_writes(const Entry& entry, std::string bytes, const Error& cause);

  std::string run_;
  const Maps& maps_;
  std::shared_ptr<Rescuer> rescuer_;
  Descriptor events_;
  Mutex catch_up_mutex_;  ///< Held for all of catch_up(), and taken before `mutex_`.
  Mutex mutex_;
  std::optional<Error> failure_ FERRY_GUARDED_BY(mutex_);
  struct Incomplete {
    Ino directory = 0;  ///< 0 if its home was lost and could not say: any directory may hold it.
    Error cause;
  };
  std::map<std::pair<std::uint64_t, Ino>, Incomplete> incomplete_
      FERRY_GUARDED_BY(mutex_);  ///< By map and inode.
  std::map<std::uint64_t, Entry> entries_ FERRY_GUARDED_BY(mutex_);
  std::set<pid_t> watched_ FERRY_GUARDED_BY(mutex_);
  std::uint64_t last_handle_ FERRY_GUARDED_BY(mutex_) = 0;
};

}  // namespace ferry::detail
