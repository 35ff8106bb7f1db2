#pragma once

#include <filesystem>

#include "fsapi/session/cache_table.hpp"
#include "fsapi/session/descriptor_budget.hpp"
#include "fsapi/session/file_sources.hpp"
#include "fsapi/session/home/grant_server.hpp"
#include "fsapi/session/home/home_file.hpp"
#include "fsapi/session/mirrors.hpp"
#include "persistence/base/held_path.hpp"
#include "persistence/state/known_mounts.hpp"

namespace ferry::detail {

/// A node's table of open files: its own, by inode, and those of other nodes that it caches.
/// Any thread may call it. Failures throw.
class OpenFiles {
 public:
  /// What the table shares with the rest of the file layer. Each part must last as long as
  /// `runtime`, so the runtime's Extension owns them.
  struct Parts {
    Runtime& runtime;
    DelegationManager& delegations;
    OldLeases& old_leases;
    LockTable& locks;
    std::shared_ptr<CacheMemory> cache_memory;
    std::shared_ptr<Watcher> watcher;
    std::shared_ptr<IncompleteFiles> incomplete_files;
    std::shared_ptr<UndoLog> undo_log;
    content::ContentCache& content;
  };

  struct Settings {
    Consistency consistency;  ///< For this node's files, unless their volume or opener chooses.
    std::vector<std::filesystem::path> mirrors;
    std::filesystem::path kept;  ///< For links to the removed files that a recovery may need.
    KnownMounts mounts;
    std::shared_ptr<FileSources> sources;  ///< Null if the node has only its disk.
  };

  explicit OpenFiles(Parts parts);

  /// Call it before any file is opened.
  void configure(const Settings& settings);
  [[nodiscard]] const Consistency& consistency() const { return consistency_; }

  // Opening this node's files.

  /// Opens any path of this machine.
  SessionImage open(const std::filesystem::path& path, int flags, std::uint32_t permissions);
  /// Grants a file that was opened with system_open_flags(flags). It recalls the delegations that
  /// conflict with `flags`, so the caller must have no RecallGuard.
  SessionImage grant(Descriptor descriptor, int flags, const std::string& name,
                     const Consistency& consistency, Backed backed = {});
  /// The same, for a delegation server whose cache goes on using its delegation. It recalls
  /// nothing and ignores O_TRUNC. The session's first operation makes the recall.
  SessionImage grant_to_cache(Descriptor descriptor, int flags, const std::string& name,
                              const Consistency& consistency);
  /// Opens a file that a checkpoint or the undo log names.
  std::shared_ptr<FileGrant> reopen(const FileLocation& location, int access_mode,
                                    const std::string& name);

  // For sessions, on any node.

  /// The block manager that serves `session`. Null if the file is this node's and the grant has
  /// ended.
  std::shared_ptr<BlockManager> attach(const SessionImage& session);
  [[nodiscard]] bool has_mirrors() const { return !mirrors_.empty(); }
  /// This node's own copy of a mirrored file, or null.
  [[nodiscard]] std::unique_ptr<DiskFile> open_mirror(const SessionImage& session) const;
  /// Nothing unless this node can and may read `source` from the store itself.
  std::optional<SessionImage> open_directly(const StoreSource& source);
  /// The address of the session's File actor, as far as this node knows it.
  [[nodiscard]] static Address authority_of(const SessionImage& session);
  /// Takes, changes or ends a lock at the file's home. Returns false if another owner is in the
  /// way. The lock ends with the session's grant at the latest.
  bool try_lock(const SessionImage& session, const LockRequest& request);
  /// Ends all locks of the session's grant in one step.
  void end_locks(const SessionImage& session);
  /// For a block manager that has moved here.
  CacheTable& caches() { return caches_; }

  // For those who work on this node's disk.

  /// Null unless a session or a cache has the file open.
  std::shared_ptr<HomeFile> own_file(const InodeKey& inode);
  /// For a file that is in use again: if it is parked, it gets its descriptor back. It may be null.
  void keep_open(const std::shared_ptr<HomeFile>& file);
  /// Returns a function that gives the attributes in `status`, brought up to date if another node
  /// has been writing the file. Call this while the file surely exists, as a new file may get its
  /// inode number. Call the function with no RecallGuard.
  std::function<Attributes()> settler_of(const struct stat& status);
  /// Brings home what other nodes have written at or below `path`. Fails if any of it could not be
  /// stored.
  Result<> settle_below(const std::filesystem::path& path);
  /// The same, for a delegation server that has a running reservation on every inode.
  Result<> settle_below_for_cache(const std::filesystem::path& path);
  /// Call it before `name` is removed, renamed or replaced. It makes a link in Settings::kept to
  /// each file at or below `name` that a checkpoint or a journal names.
  void keep_if_remembered(const Descriptor& directory, const std::string& name);

  // For the node.

  /// Removes the links in Settings::kept that no task needs. Call it once the tasks of an earlier
  /// run are back.
  void sweep_kept();
  /// Before shutdown: brings all writes to their homes, this node's and others'.
  void settle_all();
  /// As in Extension. At shutdown it also stops the DelegationManager, the Watcher and the UndoLog.
  void peer_lost(const NodeId& peer, const Error& cause);

  /// What a task on `node` would have to fetch, to read this node's files among `grants`.
  static std::uint64_t uncached_bytes(const std::vector<RemoteRef>& grants, const NodeId& node);
  [[nodiscard]] std::size_t cached_bytes() const;
  [[nodiscard]] ReadCounts cached_reads() const;
  [[nodiscard]] std::size_t cache_capacity() const;

 private:
  /// A file that is about to be granted, and its session so far.
  struct Opening {
    struct stat status{};
    SessionImage session;
    std::optional<RangePolicy> policy;
  };
  using Settle = std::function<Result<FileReport>(HomeDisk&)>;

  Opening begin_grant(const Descriptor& descriptor, int flags, const std::string& name,
                      const Consistency& consistency, const Backed& backed) const;
  SessionImage finish_grant(SessionImage session, const std::shared_ptr<HomeFile>& file,
                            Backed backed) const;
  /// The table's entry for the file, which is made if there is none.
  std::shared_ptr<HomeFile> find_or_add(const struct stat& status, Descriptor descriptor,
                                        const SessionImage& session, const Backed& backed);
  std::vector<std::shared_ptr<HomeFile>> own_files();
  Result<> settle_each_below(const std::filesystem::path& path, const Settle& settle_one);
  /// Sends `request` to the home of its grant, and waits for the reply.
  Payload ask_grant_server(const ToGrantServer& request);

  const Parts parts_;
  CacheTable caches_;
  GrantServer grant_server_;

  // Set by configure().
  Consistency consistency_;
  Mirrors mirrors_;
  HeldPath kept_;
  KnownMounts mounts_;
  std::shared_ptr<FileSources> sources_;
  std::optional<DescriptorBudget> descriptors_;

  Mutex mutex_;
  std::map<InodeKey, std::weak_ptr<HomeFile>> own_ FERRY_GUARDED_BY(mutex_);
  /// The size of `own_` at which its closed files are next removed.
  std::size_t sweep_at_ FERRY_GUARDED_BY(mutex_) = 0;
};

/// A base of the runtime's Extension. It is for a session or a block manager that is being
/// unpacked, and so has only a Runtime: `runtime.extension<OpenFilesOwner>().open_files()`.
class OpenFilesOwner {
 public:
  virtual ~OpenFilesOwner() = default;
  virtual OpenFiles& open_files() = 0;
};

}  // namespace ferry::detail
