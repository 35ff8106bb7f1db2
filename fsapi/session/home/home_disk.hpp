#pragma once

#include "fsapi/session/block_manager.hpp"
#include "fsapi/session/home/disk_file.hpp"
#include "fsapi/vfs/granted.hpp"

namespace ferry::detail {

/// The actor that stays with a file's bytes. It runs the File's disk operations, wherever the File
/// is, and is the block manager of the sessions on the home: with the rights, they go straight to
/// the OS.
class HomeDisk final : public BlockManager {
 public:
  HomeDisk(Runtime& runtime, std::string name);
  ~HomeDisk() override;

  /// Starts its actor and the File's.
  void start();
  /// Ends both, after the disk operations that are under way.
  void close();
  /// Has its actor remove `link`. The network thread may be the one that lets go of a file last.
  void unlink_soon(const std::filesystem::path& link);

  [[nodiscard]] const Address& address() const { return instance_.actor; }
  [[nodiscard]] DiskFile& disk() const { return disk_; }
  [[nodiscard]] Runtime& runtime() const { return *runtime_; }
  [[nodiscard]] const std::string& name() const { return name_; }
  /// The File's address. It changes if the File is lost with another node.
  [[nodiscard]] Address authority() const;

  /// A session on this node has begun. It ends with detach().
  void attach() { ++sessions_; }
  void detach(const NodeId& /*moved_to*/) override { --sessions_; }
  [[nodiscard]] bool has_sessions() const { return sessions_ > 0; }
  /// Whether another node may have rights to the file. It does not wait: a busy file counts.
  [[nodiscard]] bool is_shared() const;

  bool perform(Operation& operation) override;
  Result<FileReport> command(Action action, std::uint64_t number = 0);

  /// Returns once no node has cached bytes from before a change that the kernel has reported.
  Result<> catch_up();
  /// It never waits for the disk.
  void node_lost(const NodeId& node);

  /// About how much of the file `node` would have to fetch.
  [[nodiscard]] std::uint64_t uncached_at(const NodeId& node) const;

 private:
  std::shared_ptr<HomeDisk> self() {
    return std::static_pointer_cast<HomeDisk>(shared_from_this());
  }
  Result<> prepare(const Operation& operation);
  /// Needs the block manager's lock. Returns false if the file has been closed.
  bool spawn_authority(bool as_successor);
  void replace_authority();
  void handle(ToDisk message);
  void run(DiskOperation& disk_operation);
  void lend(const NodeId& node, Grant& grant);
  Done run(const Address& holder, const Command& command);
  void deliver(const DiskOperation& disk_operation, Order order);
  void notify(Notice::Kind kind, const Address& subject,
              std::function<void(Result<Payload>)> on_reply = nullptr);
  void distrust_caches();
  /// Looks for changes that inotify does not report, from now until the file is closed.
  void keep_polling();
  void note_copy(const NodeId& node, const RangeSet& lost, const RangeSet& gained);

  DiskFile& disk_;
  std::string name_;
  std::atomic<Scheme> scheme_ = Scheme::adaptive;
  std::atomic<bool> caches_are_suspect_ = false;
  std::atomic<bool> has_irreplaceable_holder_ = false;
  std::atomic<std::size_t> sessions_ = 0;

  /// Guards all that follows. The network thread takes it, so unlike the block manager's lock,
  /// which comes first, it is never held while the disk is used.
  mutable std::mutex peers_mutex_;
  Address authority_;  ///< The same as `file_`.
  bool closed_ = false;
  struct Copy {
    RangeSet ranges;
    Time used_at;
  };
  std::map<NodeId, Copy> copies_;
};

/// Keeps one file open on its home, for any number of sessions on any nodes.
struct HomeFile {
  HomeFile(Runtime& runtime, const std::string& name)
      : disk(std::make_shared<HomeDisk>(runtime, name)) {
    disk->start();
  }
  HomeFile(const HomeFile&) = delete;
  HomeFile& operator=(const HomeFile&) = delete;
  ~HomeFile();

  /// Removes `link` when the file is closed, unless the node has shut down by then.
  void keep_as(const std::filesystem::path& link);

  std::shared_ptr<HomeDisk> disk;

 private:
  std::mutex mutex_;
  std::filesystem::path link_;
};

/// The right to use one file, as one call of open() gave it.
struct FileGrant final : Granted {
  FileGrant(std::shared_ptr<HomeFile> granted, int mode, std::shared_ptr<void> held)
      : file(std::move(granted)), access_mode(mode), writing(std::move(held)) {}

  std::shared_ptr<HomeFile> file;
  int access_mode;
  std::shared_ptr<void> writing;  ///< As in Backed.
};

}  // namespace ferry::detail
