#pragma once

#include <atomic>
#include <filesystem>
#include <set>

#include "fsapi/backends/memory/checkpoint_target.hpp"
#include "fsapi/vfs/fast_path.hpp"
#include "fsapi/vfs/file_locks.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

struct MemoryNode;
using NodePtr = std::shared_ptr<MemoryNode>;

struct MemoryNode : LoggedFile {
  Ino ino = 0;
  std::uint64_t number = 0;  ///< As st_ino shows it.
  std::uint32_t owner = 0;
  std::uint32_t group = 0;
  dev_t device = 0;
  std::chrono::nanoseconds changed{};
  std::uint64_t generation = 0;  ///< Rises with each change of its contents.
  bool is_loaded = false;
  std::map<std::string, NodePtr> children;
  std::uint32_t opens = 0;
  std::uint32_t sessions = 0;  ///< Tasks on other nodes may have its bytes.
  Descriptor stored_file;      ///< While it is open, once it has been needed.
  FileLocks locks;
};

/// One directory of this disk as it is in memory: the disk's files, with a write log over them. Any
/// thread may call it. Failures throw, with the errno that a local disk would give.
class MemoryFs : public std::enable_shared_from_this<MemoryFs> {
 public:
  struct Setup {
    std::filesystem::path directory;  ///< With no symlink.
    MemoryOptions options;            ///< With nothing left empty.
    /// Called under the volume's lock, at its first unsaved change and when a checkpoint may be
    /// due.
    std::function<void(const std::shared_ptr<MemoryFs>&)> on_work;
    /// For tests: takes the place of CheckpointTarget::perform().
    DiskJournal::Perform perform;
  };
  struct Report {
    WriteLog::Backlog backlog;
    std::vector<std::uint64_t> closed_bytes;
    bool is_wanted = false;  ///< A writer or a sync is about to wait for a checkpoint.
    std::optional<Error> failure;
  };
  struct Status {
    struct stat status{};
    std::uint64_t generation = 0;
    bool has_sessions = false;
  };
  enum class By : bool { anyone, session };

  // memory_fs.cpp
  /// First finishes a checkpoint that a crash or a full disk has left in the store.
  MemoryFs(Store& store, Setup setup);
  MemoryFs(const MemoryFs&) = delete;
  MemoryFs& operator=(const MemoryFs&) = delete;
  ~MemoryFs();

  [[nodiscard]] const std::filesystem::path& directory() const { return setup_.directory; }
  [[nodiscard]] struct statvfs space() const;
  [[nodiscard]] bool is_at_its_path() const { return target_.is_at_its_path(); }
  /// Returns once all changes so far are on the disk.
  void sync();
  /// Throws if the disk refuses checkpoints.
  void check_health();
  // The Checkpointer makes these three calls, one at a time.
  Report report();
  /// Saves the oldest `count` closed transactions, or else all changes. Returns the bytes saved.
  std::uint64_t checkpoint(std::optional<std::size_t> count = {});
  /// Nothing works afterwards.
  void stop();

  // As in FastPaths.
  void open_fast_path(FileLocks::Realm realm, std::uint64_t lock_owner,
                      const FastPath::Factory& make);
  void catch_up();
  [[nodiscard]] std::shared_ptr<void> suspend_fast_paths();

  // names.cpp
  /// The entry's inode, and its type as in st_mode. Both are 0 if there is no such name.
  std::pair<Ino, std::uint32_t> find_with_type(Ino directory, const std::string& name);
  Ino find(Ino directory, const std::string& name) { return find_with_type(directory, name).first; }
  Status status(Ino ino);
  std::vector<FileSystem::Entry> list(Ino directory);
  std::vector<std::pair<std::string, Ino>> children_of(Ino directory);
  std::string read_link(Ino ino);
  void check_access(Ino ino, int wanted);
  std::pair<Ino, std::string> place_of(Ino ino);
  /// Nothing if it has no name.
  std::optional<std::string> path_of(Ino ino);
  Ino make(Ino directory, const std::string& name, std::uint32_t mode, const std::string& target);
  /// Removes a file or a directory alike if `is_directory` is nothing.
  void remove(Ino directory, const std::string& name, std::optional<bool> is_directory);
  void rename(Ino directory, const std::string& name, Ino new_directory,
              const std::string& new_name, unsigned flags);
  /// Tells `observer` of each directory that is renamed to a place below `top`. Null ends that.
  void observe_moves(FileLocks::Realm realm, Ino top, FileSystem::Observer* observer);
  /// Changes all but the size.
  void change(Ino ino, const Change& change);

  // contents.cpp
  /// The functions below need an open file. This checks no permission.
  NodePtr open(Ino ino, By by);
  void close(MemoryNode& node, By by) noexcept;
  // For By::anyone these do and return nothing if the file has sessions: use one of those then.
  std::optional<std::size_t> read(MemoryNode& node, std::uint64_t offset, std::span<char> buffer,
                                  By by);
  /// With no offset it appends. Returns where the data went.
  std::optional<std::uint64_t> write(const NodePtr& node, std::optional<std::uint64_t> offset,
                                     std::string_view data, By by);
  bool resize(const NodePtr& node, std::uint64_t size, By by);
  std::uint64_t size_of(const MemoryNode& node);

  bool try_lock(const NodePtr& node, FileLocks::Realm realm, const FileLock& lock);
  FileLock test_lock(const MemoryNode& node, FileLocks::Realm realm, const FileLock& lock);
  void end_locks(const NodePtr& node, FileLocks::Realm realm, std::uint64_t owner);
  /// Ends the locks of both kinds, of all owners in `realm`, in one step.
  void end_all_locks(const NodePtr& node, FileLocks::Realm realm);

 private:
  /// What an operation is about to do.
  struct Intent {
    bool changes = false;
    std::uint64_t bytes = 0;  ///< A change first waits until the log has room for these.
    bool frees_room = false;  ///< The change goes ahead even if the disk refuses checkpoints.
  };
  /// The locks of one operation, beside which only a checkpoint goes on. It first replays the fast
  /// path, and for a change ends it.
  class FERRY_SCOPED_LOCK OperationScope {
   public:
    OperationScope(MemoryFs& fs, const Intent& intent) FERRY_ACQUIRES(fs.mutex_);
    ~OperationScope() FERRY_RELEASES() = default;

    /// Of `mutex_`.
    MutexLock& lock() { return *lock_; }

   private:
    std::optional<MutexLock> order_;  ///< Empty in a replay, whose thread holds that lock already.
    std::optional<MutexLock> lock_;
  };
  struct MoveObserver {
    Ino top = 0;
    FileSystem::Observer* observer = nullptr;
  };

  // memory_fs.cpp
  void wait_for_room(MutexLock& lock, const Intent& intent) FERRY_REQUIRES(mutex_);
  void end_fast_path() FERRY_REQUIRES(order_mutex_);
  /// The last step of each change: closes the transaction, and asks for a checkpoint, if due.
  void finish() FERRY_REQUIRES(mutex_);
  static std::chrono::nanoseconds now();
  void touch(const NodePtr& node, bool is_modified) FERRY_REQUIRES(mutex_);
  /// One try at a checkpoint of `count` closed transactions. Returns how many bytes it saved.
  std::uint64_t save(MutexLock& lock, std::size_t count) FERRY_REQUIRES(mutex_);
  void follow_remount() FERRY_REQUIRES(mutex_);
  /// Waits until the disk has each file where its `stored` says.
  void wait_for_places(MutexLock& lock) FERRY_REQUIRES(mutex_);

  // names.cpp
  NodePtr node_of(Ino ino) const FERRY_REQUIRES(mutex_);
  NodePtr loaded(MutexLock& lock, Ino directory, int wanted) FERRY_REQUIRES(mutex_);
  NodePtr adopt(const struct stat& status) FERRY_REQUIRES(mutex_);
  static Status status_of(const MemoryNode& node);
  static void check_access(const MemoryNode& node, int wanted);
  static void check_may_unlink(const MemoryNode& node);
  static void check_depth(const MemoryNode& directory, const std::string& name,
                          std::size_t below = 0);
  static std::size_t depth_below(const MemoryNode& node);
  void prepare_removal(MutexLock& lock, const NodePtr& node) FERRY_REQUIRES(mutex_);
  void link(const NodePtr& node, const NodePtr& directory, const std::string& name)
      FERRY_REQUIRES(mutex_);
  void unlink(const NodePtr& node) FERRY_REQUIRES(mutex_);
  void report_move(const NodePtr& node) FERRY_REQUIRES(mutex_);

  // contents.cpp
  void open_stored(MutexLock& lock, MemoryNode& node) FERRY_REQUIRES(mutex_);
  static WriteLog::ReadStored reader_of(const MemoryNode& node);
  void update_contested(const NodePtr& node) FERRY_REQUIRES(mutex_);

  Setup setup_;
  CheckpointTarget target_;
  std::optional<DiskJournal> journal_;

  /// Held for all of an operation or a replay, also while that waits for a checkpoint.
  Mutex order_mutex_;
  std::shared_ptr<FastPath> fast_path_ FERRY_GUARDED_BY(order_mutex_);
  std::atomic<std::size_t> suspensions_ = 0;  ///< Rises only under `order_mutex_`.

  Mutex mutex_;  ///< Taken after `order_mutex_`. It also guards all nodes.
  CondVar saved_;
  WriteLog log_ FERRY_GUARDED_BY(mutex_);
  std::unordered_map<Ino, NodePtr> nodes_ FERRY_GUARDED_BY(mutex_);
  /// Files that may have locks or sessions.
  std::set<NodePtr> contested_ FERRY_GUARDED_BY(mutex_);
  std::map<FileLocks::Realm, MoveObserver> move_observers_ FERRY_GUARDED_BY(mutex_);
  Ino next_loaded_ FERRY_GUARDED_BY(mutex_) = root_ino;
  Ino next_made_ FERRY_GUARDED_BY(mutex_) = Ino{1} << 48U;
  /// The Checkpointer knows that there are unsaved changes.
  bool has_announced_ FERRY_GUARDED_BY(mutex_) = false;
  bool is_wanted_ FERRY_GUARDED_BY(mutex_) = false;
  /// A checkpoint is moving files on the disk, so their stored paths cannot be trusted.
  bool is_rearranging_ FERRY_GUARDED_BY(mutex_) = false;
  bool has_stopped_ FERRY_GUARDED_BY(mutex_) = false;
  std::optional<Error> failure_ FERRY_GUARDED_BY(mutex_);
  std::uint64_t tries_begun_ FERRY_GUARDED_BY(mutex_) = 0;
  std::uint64_t last_failed_try_ FERRY_GUARDED_BY(mutex_) = 0;
  /// How many closed transactions are in a plan that the store has, and the directory lacks or has
  /// only in part.
  std::optional<std::size_t> unfinished_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
