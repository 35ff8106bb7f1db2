#pragma once

#include <atomic>
#include <condition_variable>
#include <filesystem>
#include <mutex>
#include <set>

#include "fsapi/backends/memory/checkpoint_target.hpp"
#include "fsapi/vfs/file_locks.hpp"
#include "fsapi/vfs/lanes.hpp"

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
    /// Called with a lock, when its first change comes and whenever a checkpoint may be due.
    std::function<void(const std::shared_ptr<MemoryFs>&)> on_work;
    /// In place of perform().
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
  // These three are for the one thread that checkpoints.
  Report report();
  /// Of the oldest closed transactions, or else of all so far. Returns how many bytes that was.
  std::uint64_t checkpoint(std::optional<std::size_t> count = {});
  /// Nothing works afterwards.
  void stop();

  void open_lane(FileLocks::Realm realm, std::uint64_t lock_owner,
                 const std::function<std::shared_ptr<Lanes::Lane>(const Lanes::Terms&)>& make);
  void catch_up();
  std::shared_ptr<void> hold();

  // names.cpp
  /// 0 if there is none.
  Ino find(Ino directory, const std::string& name);
  Status status(Ino ino);
  std::vector<FileSystem::Entry> list(Ino directory);
  std::vector<std::pair<std::string, Ino>> children_of(Ino directory);
  std::string read_link(Ino ino);
  void check_access(Ino ino, int wanted);
  std::pair<Ino, std::string> place_of(Ino ino);
  /// Nothing if it has no name.
  std::optional<std::string> path_of(Ino ino);
  Ino make(Ino directory, const std::string& name, std::uint32_t mode, const std::string& target);
  /// Of either kind, if `is_directory` is nothing.
  void remove(Ino directory, const std::string& name, std::optional<bool> is_directory);
  void rename(Ino directory, const std::string& name, Ino new_directory,
              const std::string& new_name, unsigned flags);
  /// But for the size.
  void change(Ino ino, const Change& change);

  // contents.cpp
  /// The rest need it to be open. It checks no permission.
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

 private:
  using Lock = std::unique_lock<std::mutex>;
  /// One operation. Only a checkpoint goes on beside it.
  struct Turn {
    std::unique_lock<std::recursive_mutex> turn;
    Lock lock;
  };

  // memory_fs.cpp
  /// A change first waits until the log has room for `bytes`. One that `frees_room` goes ahead
  /// even if the disk refuses checkpoints.
  Turn enter(bool changes, std::uint64_t bytes = 0, bool frees_room = false);
  void end_lane();
  /// Ends a change.
  void finish();
  static std::chrono::nanoseconds now();
  void touch(const NodePtr& node, bool is_modified);
  /// One try at a checkpoint of `count` closed transactions. Returns how many bytes it saved.
  std::uint64_t save(Lock& lock, std::size_t count);
  void follow_remount();
  /// Waits until the disk has each file where its `stored` says.
  void wait_for_places(Lock& lock);

  // names.cpp
  NodePtr node_of(Ino ino) const;
  NodePtr loaded(Lock& lock, Ino directory, int wanted);
  NodePtr adopt(const struct stat& status);
  static Status status_of(const MemoryNode& node);
  static void check_access(const MemoryNode& node, int wanted);
  static void check_may_unlink(const MemoryNode& node);
  static void check_depth(const MemoryNode& directory, const std::string& name,
                          std::size_t below = 0);
  static std::size_t depth_below(const MemoryNode& node);
  void prepare_removal(Lock& lock, const NodePtr& node);
  void link(const NodePtr& node, const NodePtr& directory, const std::string& name);
  void unlink(const NodePtr& node);

  // contents.cpp
  void open_stored(Lock& lock, MemoryNode& node);
  static WriteLog::ReadStored reader_of(const MemoryNode& node);

  Setup setup_;
  CheckpointTarget target_;
  std::optional<DiskJournal> journal_;

  std::recursive_mutex turn_;  ///< Guards the next two. A replay takes it again for each call.
  std::shared_ptr<Lanes::Lane> lane_;
  std::atomic<std::size_t> holds_ = 0;

  std::mutex mutex_;  ///< Guards the rest, and all nodes.
  std::condition_variable saved_;
  WriteLog log_;
  std::unordered_map<Ino, NodePtr> nodes_;
  std::set<NodePtr> contested_;
  Ino next_loaded_ = root_ino;
  Ino next_made_ = Ino{1} << 48U;
  bool has_announced_ = false;
  bool is_wanted_ = false;
  bool is_rearranging_ = false;
  bool has_stopped_ = false;
  std::optional<Error> failure_;
  std::uint64_t tries_begun_ = 0;
  std::uint64_t last_failed_try_ = 0;
  /// How many closed transactions are in a plan that the store has, and the directory lacks or has
  /// only in part.
  std::optional<std::size_t> unfinished_;
};

}  // namespace ferry::detail
