#pragma once

#include <atomic>
#include <condition_variable>
#include <mutex>
#include <set>
#include <unordered_map>

#include "fsapi/frontends/fuse/libfuse.hpp"
#include "fsapi/vfs/file_system.hpp"
#include "persistence/base/threads.hpp"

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
  /// Read it before asking the tree. What was recalled since may not be cached.
  using Epoch = std::uint64_t;

  explicit KernelCaches(fuse_session* session) : session_(session) {}

  [[nodiscard]] Epoch epoch() const { return epoch_; }
  // These return the seconds for which the kernel may cache.
  double allow_name(Ino directory, Epoch epoch, Time until);
  double allow_status(Ino ino, Epoch epoch, const FileSystem::Seen& seen);
  /// Only for a caller that holds no lock in the kernel. `reader` is the file that it is
  /// about to read, if any.
  void drop_suspect_pages(Ino ino, Epoch epoch, const FileSystem::Seen& seen, FileHandle* reader);
  [[nodiscard]] bool trusts_pages(Ino ino);
  void suspect_pages(Ino ino);

  /// After a rename.
  void inherit_names(Ino directory, Ino other);
  /// Does at once what let_go() is about to, for the status.
  void catch_up(Ino ino);

  void count_lookups(Ino ino, std::int64_t step);
  void count_mappable_files(Ino ino, int step);
  void count_page_requests(Ino ino, int step);

  /// Waits for the pages that are being dropped. Requests must be answered until it returns.
  void stop();

  void suspect(Ino ino) override;
  void let_go(const std::vector<Ino>& inos) override;
  bool uses(Ino ino) override;

 private:
  struct Cached {
    std::int64_t lookups = 0;
    int mappable_files = 0;
    int page_requests = 0;
    std::pair<off_t, Moment> told;  ///< Its size, and when it was modified.
    off_t sure_size = 0;            ///< The kernel's is no less.
    bool may_have_grown = false;    ///< Elsewhere, since `sure_size` was looked at.
    Time names_until;
    Time status_until;
    Time contested_until;
    std::uint64_t suspicions = 0;
    std::uint64_t suspicions_cleared = 0;
  };

  Cached copy_of(Ino ino);
  void drop_pages(Ino ino);
  /// Has a bounded number of other threads drop the pages, and waits at most `patience` for that.
  void drop_pages_apart(const std::vector<Ino>& inos, Duration patience);
  void drop_queued_pages();
  bool extend(FileHandle& file, off_t size);
  /// For a call into the kernel that may wait for a page.
  void notify(const std::function<void()>& call);

  fuse_session* session_;
  std::atomic<Epoch> epoch_ = 0;
  std::mutex mutex_;
  std::unordered_map<Ino, Cached> inodes_{{root_ino, {1}}};
  std::condition_variable dropped_;
  int dropping_ = 0;
  bool is_stopping_ = false;
  std::set<Ino> queued_drops_;
  std::multiset<Ino> running_drops_;
  int dropper_count_ = 0;  ///< Threads that will still look at `queued_drops_`.
  ThreadGroup droppers_;   ///< Only let_go() uses it.
};

}  // namespace ferry::detail
