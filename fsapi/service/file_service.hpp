#pragma once

#include <filesystem>

#include "actors/hosting/background.hpp"
#include "actors/runtime/extension.hpp"
#include "fsapi/backends/disk/disk_access.hpp"
#include "fsapi/backends/export/export_servers.hpp"
#include "fsapi/backends/peer/peer_loss_watchers.hpp"
#include "fsapi/content/content_cache.hpp"
#include "fsapi/service/directories.hpp"
#include "fsapi/session/file_recovery.hpp"
#include "fsapi/vfs/wal_indexes.hpp"

namespace ferry::detail {

class Checkpointer;
class PathServer;
struct SavedDirectory;

/// What the file layer needs of a node's remote volumes, to find again what a checkpoint or another
/// node names. Any thread may call it. Failures throw.
class StoreVolumes {
 public:
  virtual ~StoreVolumes() = default;
  /// As in FileSources.
  virtual Backed backing_of(const std::filesystem::path& path, int access_mode) = 0;
  virtual std::optional<SessionImage> open_directly(const StoreSource& source) = 0;
  /// The volume whose StoreDirectory has this key.
  virtual std::shared_ptr<OfflineCache> reopen(const std::string& key) = 0;
};

/// Builds a node's file layer, hands each part what it needs, and owns them all. The Runtime keeps
/// it alive, as its Extension. Any thread may call it.
class FileService final : public Extension, public OpenFilesOwner, public DirectoriesOwner {
 public:
  struct Settings {
    std::size_t cache_bytes = 0;
    Consistency consistency;  ///< For this node's files, unless their volume or opener chooses.
    std::vector<std::filesystem::path> mirrors;
    std::filesystem::path kept;     ///< For links to the removed files that a recovery may need.
    std::filesystem::path rescued;  ///< For bytes that their home could not store.
    std::shared_ptr<StoreVolumes> stores;
    std::shared_ptr<Checkpointer> memory;
    KnownMounts mounts;
    /// As in ContentCache::Settings.
    std::function<std::shared_ptr<content::ContentStore>(const NodeId& peer)> open_content_store;
  };

  FileService(Runtime& runtime, Store& store, const Settings& settings);

  OpenFiles& open_files() override { return open_files_; }
  Directories& directories() override { return directories_; }
  [[nodiscard]] const std::shared_ptr<Rescuer>& rescuer() const { return rescuer_; }
  /// Stop it after the runtime has shut down, and while something else still holds the runtime.
  [[nodiscard]] content::ContentCache& content() { return content_; }
  [[nodiscard]] PeerLossWatchers& peer_losses() const { return *peer_losses_; }
  /// For a node that is about to stop: gives the changes of its caches until `deadline` to be
  /// confirmed, and then puts the rest into their logs.
  void log_unconfirmed_changes(Time deadline);
  /// Returns once the changes of all caches that have lost their homes are in their logs.
  void await_handovers() { handovers_.wait(); }
  /// Limits how much of the cache the files of one home may take. Call it before any is opened.
  void set_cache_share(std::size_t bytes);

  /// For File::local_path() and Directory::local_path(). Call it before the runtime starts.
  void use_path_server(std::shared_ptr<PathServer> server) { path_server_ = std::move(server); }
  [[nodiscard]] PathServer& path_server() const { return *path_server_; }
  [[nodiscard]] const std::shared_ptr<WalIndexes>& wal_indexes() const { return wal_indexes_; }

  void peer_lost(const NodeId& peer, const Error& cause) override;
  std::uint64_t disk_version() override { return watcher_->version(); }
  std::string describe(const RemoteRef& grant) override;
  Result<RemoteRef> revive(const Address& grant, const std::string& description) override;
  Result<> recall_writes(const Address& task) override;
  Result<Store::Change> prepare(const Address& task, const std::vector<RemoteRef>& grants) override;
  void committed(const Address& task, bool has_ended) override;
  Result<> roll_back(const Address& task, Epoch epoch) override;
  std::unique_ptr<Incarnation::Blocks> restore_blocks(const SavedBlocks& saved) override;
  Result<> write_blocks(const Address& task, Epoch epoch, const Payload& dirty) override;

 private:
  std::shared_ptr<Subtree> reopen(const SavedDirectory& saved);

  Runtime& runtime_;
  Settings settings_;
  DelegationManager delegations_;
  OldLeases old_leases_;
  LockTable locks_;
  std::shared_ptr<CacheMemory> cache_memory_;
  std::shared_ptr<Watcher> watcher_ = std::make_shared<Watcher>();
  std::shared_ptr<IncompleteFiles> incomplete_files_ = std::make_shared<IncompleteFiles>();
  std::shared_ptr<UndoLog> undo_log_;
  std::shared_ptr<Rescuer> rescuer_;
  std::shared_ptr<PeerLossWatchers> peer_losses_ = std::make_shared<PeerLossWatchers>();
  std::shared_ptr<PeerLossWatchers> node_stop_ = std::make_shared<PeerLossWatchers>();
  JobGroup handovers_;
  content::ContentCache content_;
  OpenFiles open_files_;
  FileRecovery recovery_;
  DiskParts disk_parts_;
  ExportServers servers_;
  Directories directories_;
  std::shared_ptr<WalIndexes> wal_indexes_ = std::make_shared<WalIndexes>();
  std::shared_ptr<PathServer> path_server_;
};

}  // namespace ferry::detail
