#pragma once

#include <atomic>
#include <set>
#include <unordered_map>

#include "actors/hosting/background.hpp"
#include "fsapi/frontends/fuse/libfuse.hpp"
#include "fsapi/frontends/fuse/moved_directories.hpp"
#include "fsapi/vfs/file_system.hpp"

namespace ferry::detail {

/// What the kernel has been allowed to cache of one mount, and how that is taken back.
///
/// The kernel holds a directory's lock, or a page's, while it waits for an answer that may in turn
/// wait for another mount. So taking back must never need those locks:
/// - Names are allowed only briefly, and waited out.
/// - Statuses are invalidated, which takes no lock.
/// - Pages are dropped when the kernel next asks for the status, as it does before any read. For
///   the sake of mappings they are also dropped at once, but that is not waited for long.
///
/// Any invalidation makes the kernel ignore a status that it is waiting for, and read on with the
/// size from before. So before a read, a file that has grown is extended by storing its last byte.
class KernelCaches final : public FileSystem::Observer {
 public:
  /// Counts recalls. A request reads it first: if it has risen since, the answer is not cached.
  using Epoch = std::uint64_t;

  /// `mount_point` is empty if this process cannot reach the mount by a path.
  KernelCaches(fuse_session* session, std::filesystem::path mount_point)
      : session_(session), moved_(std::move(mount_point)) {}

  [[nodiscard]] Epoch epoch() const { return epoch_; }
  // These return the seconds for which the kernel may cache.
  double allow_name(Ino directory, Epoch epoch, Time until);
  double allow_status(Ino ino, Epoch epoch, const FileSystem::Seen& seen);
  /// Only for a caller that holds no lock in the kernel. `reader` is the file that it is
  /// about to read, if any.
  void drop_suspect_pages(Ino ino, Epoch epoch, const FileSystem::Seen& seen, FileHandle* reader);
  [[nodiscard]] bool trusts_pages(Ino ino);
  void suspect_pages(Ino ino);

  /// Before a rename: lets names be cached in both directories for as long as in either.
  void inherit_names(Ino directory, Ino other);
  /// Does at once what let_go() is about to, for the status.
  void catch_up(Ino ino);
  /// Runs a rename that the kernel has asked for, and so need not be told of.
  void rename_for_kernel(const std::function<void()>& rename) const;

  void count_lookups(Ino ino, std::int64_t step);
  void count_mappable_files(Ino ino, int step);
  void count_page_requests(Ino ino, int step);

  /// Waits for its own calls into the kernel. Requests must be answered until it returns.
  void stop();

  void suspect(Ino ino) override;
  void let_go(const std::vector<Ino>& inos) override;
  bool uses(Ino ino) override;
  void directory_moved(Ino directory, const std::string& path) override;

 private:
  struct Cached {
    std::int64_t lookups = 0;
    int mappable_files = 0;
    int page_requests = 0;
    std::pair<off_t, Moment> told;  ///< The size and time that the kernel was last told.
    off_t sure_size = 0;            ///< The size that the kernel has is no less.
    bool may_have_grown = false;    ///< Elsewhere, since `sure_size` was looked at.
    Time names_until;
    Time status_until;
    Time contested_until;
    std::uint64_t suspicions = 0;
    std::uint64_t suspicions_cleared = 0;
  };

  Cached copy_of(Ino ino);
  void drop_pages(Ino ino);
  /// Has a bounded number of jobs drop the pages, and waits at most `patience` for that.
  void drop_pages_apart(const std::vector<Ino>& inos, Duration patience);
  void drop_queued_pages();
  bool extend(FileHandle& file, off_t size);
  /// For a call into the kernel that may wait for a page.
  void notify(const std::function<void()>& call);

  fuse_session* session_;
  MovedDirectories moved_;
  std::atomic<Epoch> epoch_ = 0;
  Mutex mutex_;
  std::unordered_map<Ino, Cached> inodes_ FERRY_GUARDED_BY(mutex_){{root_ino, {1}}};
  CondVar dropped_;
  int dropping_ FERRY_GUARDED_BY(mutex_) = 0;
  bool is_stopping_ FERRY_GUARDED_BY(mutex_) = false;
  std::set<Ino> queued_drops_ FERRY_GUARDED_BY(mutex_);
  std::multiset<Ino> running_drops_ FERRY_GUARDED_BY(mutex_);
  int dropper_count_ FERRY_GUARDED_BY(mutex_) =
      0;  ///< Jobs that will still look at `queued_drops_`.
  JobGroup droppers_;
};

}  // namespace ferry::detail
