#pragma once

#include <filesystem>

#include "actors/runtime/runtime.hpp"
#include "fsapi/delegations/server/delegation_manager.hpp"
#include "fsapi/session/cache_table.hpp"
#include "fsapi/session/descriptor_budget.hpp"
#include "fsapi/session/home/home_disk.hpp"
#include "fsapi/session/home/old_leases.hpp"
#include "fsapi/session/mirrors.hpp"
#include "persistence/base/held_path.hpp"
#include "persistence/state/known_mounts.hpp"

namespace ferry::detail {

class Checkpointer;
class Rescuer;
class Shelf;
struct SavedVolume;

/// A node's remote volumes. Any thread may call it. Failures throw.
class Sources {
 public:
  virtual ~Sources() = default;
  /// For a file of this disk that a checkpoint names.
  virtual Backed backing_of(const std::filesystem::path& path, int access_mode) = 0;
  virtual RemoteRef revive(const SavedVolume& saved, const Address& grant) = 0;
  /// Nothing unless this node can and may read that itself.
  virtual std::optional<SessionImage> open_directly(const StoreSource& source) = 0;
};

/// Throws unless `flags` is something that Directory::open() takes.
void check_open_flags(int flags, const std::string& name);

/// What to give the system for `flags`. Ferry appends and truncates by itself, in step with other
/// nodes, and must not hang on a FIFO.
int system_open_flags(int flags);

/// `chosen`, with what it leaves empty taken from `otherwise`.
Consistency or_else(const Consistency& chosen, const Consistency& otherwise);

/// A node's table of open files: its own, by inode, and those of other nodes that it caches.
/// Any thread may call it. Failures throw.
class FileService final : public Extension {
 public:
  struct Settings {
    Consistency consistency;  ///< For this node's files, unless their volume or opener chooses.

    std::vector<std::filesystem::path> mirrors;
    std::filesystem::path kept;     ///< For links to the removed files that a recovery may need.
    std::filesystem::path rescued;  ///< For bytes that their home could not store.
    std::shared_ptr<Sources> sources;
    std::shared_ptr<Checkpointer> memory;
    KnownMounts mounts;
  };

  FileService(Runtime& runtime, Store& store, std::size_t cache_bytes);
  static FileService& of(Runtime& runtime) {
    return static_cast<FileService&>(runtime.extension());
  }

  /// Call it before any file is opened.
  void configure(const Settings& settings);

  /// Opens any path of this machine.
  SessionImage open(const std::filesystem::path& path, int flags, std::uint32_t permissions);

  /// Grants a file that was opened with system_open_flags(flags).
  SessionImage grant(Descriptor descriptor, int flags, const std::string& name,
                     const Consistency& consistency, Backed backed = {});

  // For sessions.
  /// Null if the file is this node's and the grant has ended.
  std::shared_ptr<BlockManager> attach(const SessionImage& session);
  /// This node's own copy of a mirrored file, or null.
  [[nodiscard]] std::unique_ptr<DiskFile> open_mirror(const SessionImage& session) const;
  [[nodiscard]] Address authority_of(const SessionImage& session) const;

  [[nodiscard]] Sources* sources() const { return sources_.get(); }
  OldLeases& old_leases() { return old_leases_; }
  Gate& gate() { return gate_; }
  [[nodiscard]] const std::shared_ptr<Shelf>& shelf() const { return shelf_; }
  [[nodiscard]] const std::shared_ptr<Rescuer>& rescuer() const { return rescuer_; }
  [[nodiscard]] const std::shared_ptr<IncompleteFiles>& incomplete_files() const {
    return incomplete_files_;
  }
  /// Null unless a session or a cache has the file open.
  std::shared_ptr<HomeFile> own_file(const InodeKey& inode);
  /// For a file that is in use again: if it is parked, it gets its descriptor back. It may be null.
  void keep_open(const std::shared_ptr<HomeFile>& file);
  /// For as long as the result lasts, `callback` runs whenever `peer` is lost, and at shutdown. It
  /// must not block.
  using OnLoss = std::function<void(const Error& cause)>;
  [[nodiscard]] std::shared_ptr<OnLoss> on_loss_of(const NodeId& peer, OnLoss callback);
  CacheTable& caches() { return caches_; }
  [[nodiscard]] const std::shared_ptr<Watcher>& watcher() const { return watcher_; }

  /// What gives the attributes in `status`, brought up to date if another node has been writing
  /// the file. Call this while the file surely exists, as a new one may get its inode number.
  std::function<Attributes()> settler_of(const struct stat& status);

  /// Brings home what other nodes have written at or below `path`. Fails if any could not be
  /// stored.
  Result<> settle_below(const std::filesystem::path& path);

  /// Before shutdown: brings all writes to their homes, this node's and others'.
  void settle_all();

  void peer_lost(const NodeId& peer, const Error& cause) override;

  // undo/checkpointing.cpp
  std::string describe(const RemoteRef& grant) override;
  Result<RemoteRef> revive(const Address& grant, const std::string& description) override;
  Result<> recall_writes(const Address& task) override;
  Result<Store::Change> prepare(const Address& task, const std::vector<RemoteRef>& grants) override;
  void committed(const Address& task, bool has_ended) override;
  Result<> roll_back(const Address& task, Epoch epoch) override;
  /// Call it before `name` is removed, renamed or replaced.
  void keep_if_remembered(const Descriptor& directory, const std::string& name);
  /// Once the tasks of an earlier run are back.
  void sweep_kept();
  /// Of this node's files among `grants`: what a task on `node` would fetch to read them.
  static std::uint64_t uncached_bytes(const std::vector<RemoteRef>& grants, const NodeId& node);

  [[nodiscard]] std::size_t cached_bytes() const;
  [[nodiscard]] ReadCounts cached_reads() const;
  [[nodiscard]] std::size_t cache_capacity() const { return caches_.budget()->budget.capacity(); }

 private:
  std::shared_ptr<HomeFile> share(const struct stat& status, Descriptor descriptor,
                                  const SessionImage& session, const Backed& backed);

  std::shared_ptr<FileGrant> reopen(const FileLocation& location, int access_mode,
                                    const std::string& name);
  std::vector<std::shared_ptr<HomeFile>> own_files();

  Runtime& runtime_;
  CacheTable caches_;
  std::shared_ptr<Watcher> watcher_ = std::make_shared<Watcher>();
  Consistency consistency_;
  Mirrors mirrors_;
  OldLeases old_leases_;
  Gate gate_;
  std::shared_ptr<Shelf> shelf_;
  std::shared_ptr<Rescuer> rescuer_;
  std::shared_ptr<IncompleteFiles> incomplete_files_ = std::make_shared<IncompleteFiles>();
  std::shared_ptr<UndoLog> undo_log_;
  HeldPath kept_;
  KnownMounts mounts_;
  std::optional<DescriptorBudget> descriptors_;
  std::shared_ptr<Sources> sources_;
  std::shared_ptr<Checkpointer> memory_;
  std::mutex mutex_;
  std::map<InodeKey, std::weak_ptr<HomeFile>> own_;
  std::multimap<NodeId, std::weak_ptr<OnLoss>> on_loss_;
  std::size_t sweep_at_ = 0;
};

}  // namespace ferry::detail
