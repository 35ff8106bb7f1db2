#pragma once

#include <set>

#include "fsapi/delegations/server/delegation_manager.hpp"
#include "fsapi/ranges/authority.hpp"
#include "fsapi/session/block_manager.hpp"
#include "fsapi/session/home/disk_file.hpp"
#include "fsapi/session/home/old_leases.hpp"

namespace ferry::detail {

/// The `ferry.disk` actor, which stays with a file's bytes. It runs the File actor's disk
/// operations, wherever that actor is, and replaces that actor if it is lost. It is also the block
/// manager of the sessions on the home: when its replica has the rights, they go straight to the
/// OS. Any thread may call it.
///
/// The two coherence tiers meet here. A delegation on the file is a sub-lease of the home replica's
/// rights, so whatever needs those rights waits until the delegation has been recalled.
class HomeDisk final : public BlockManager {
 public:
  struct Parts {
    Runtime& runtime;
    DelegationManager& delegations;
    OldLeases& old_leases;
    std::shared_ptr<Watcher> watcher;
    /// Gives a parked file its descriptor back, because another node is using the file.
    std::function<void(const std::shared_ptr<HomeFile>&)> keep_open;
  };

  HomeDisk(Parts parts, const InodeKey& inode, std::string name);
  ~HomeDisk() override;

  /// Starts this actor and the File actor.
  void start();
  /// Ends both actors, after the disk operations that are under way.
  void close();
  /// Has this actor remove `link`. The network thread may be the last to let go of a file.
  void unlink_soon(const std::filesystem::path& link);

  [[nodiscard]] const Address& address() const { return instance_.actor; }
  [[nodiscard]] DiskFile& disk() const { return disk_; }
  [[nodiscard]] Runtime& runtime() const { return *runtime_; }
  [[nodiscard]] const InodeKey& inode() const { return inode_; }
  [[nodiscard]] const std::string& name() const { return name_; }
  /// The File actor's address. It changes if that actor is lost with another node.
  [[nodiscard]] Address authority() const;

  // For sessions on this node. The caller must have no RecallGuard and no running reservation.

  /// A session has begun. It ends with detach().
  void attach() { ++sessions_; }
  void detach(const NodeId& /*moved_to*/) override { --sessions_; }
  [[nodiscard]] bool has_sessions() const { return sessions_ > 0; }
  bool perform(Operation& operation) override;
  Result<FileReport> command(Action action, std::uint64_t number = 0);
  /// Returns once no node has cached bytes from before a change that the kernel has reported.
  Result<> catch_up();

  // For a delegation server that has a running reservation on the inode or whose cache has an
  // exclusive delegation, and for the holder of a RecallGuard. These may wait for other nodes'
  // sessions, but never for a recall.

  /// The strongest delegation, up to `most`, that a cache may now be given. The file's status is
  /// current only after this has returned more than none, or after settle_for_cache().
  Right delegate(Right most);
  Result<std::size_t> read_for_cache(std::uint64_t offset, std::span<std::byte> buffer);
  /// Writes at `offset`, or appends if there is none. Returns where the data is.
  Result<std::uint64_t> write_for_cache(std::optional<std::uint64_t> offset,
                                        std::span<const std::byte> data,
                                        const std::optional<Author>& author);
  /// As DiskFile::begin_appends().
  bool begin_appends_for_cache(const Author& author);
  Result<> resize_for_cache(std::uint64_t size, const std::optional<Author>& author);
  /// Brings home what sessions on other nodes have written.
  Result<FileReport> settle_for_cache();
  /// As catch_up().
  Result<> catch_up_for_cache();
  /// It does not wait for the change.
  void set_policy_for_cache(RangePolicy policy);
  /// Runs `change` while no other replica has rights, and makes them all drop their bytes. It may
  /// run on another thread, and must not call this object. What it throws is thrown here.
  void with_all_rights(const std::function<void()>& change);
  /// The caller's RecallGuard has recalled what conflicts with `mode`.
  void note_recalled(Mode mode);

  // For the rest of the node.

  /// Whether another node may have rights to the file. It does not wait: a busy file counts.
  [[nodiscard]] bool is_shared() const;
  /// About how much of the file `node` would have to fetch.
  [[nodiscard]] std::uint64_t uncached_at(const NodeId& node) const;
  /// It never waits for the disk.
  void node_lost(const NodeId& node, const Error& cause);
  /// Introduces `holder`, which cannot reach `lost_file`, to the File actor that has taken over.
  /// `done` is told whether there is one.
  void rejoin(const Address& holder, const Address& lost_file, std::function<void(bool)> done);

 private:
  /// The bytes that another node is likely to have cached.
  struct Copy {
    RangeSet ranges;
    Time used_at;
  };

  std::shared_ptr<HomeDisk> self() {
    return std::static_pointer_cast<HomeDisk>(shared_from_this());
  }

  // Operations.
  Result<> prepare(const Operation& operation);
  bool try_directly(Operation& command);
  Result<std::uint64_t> perform_for_cache(Operation operation);
  Result<> run_section(const Operation::Section& section);
  void finish_step(Time now) override FERRY_REQUIRES(mutex_);
  void end_delegation_if_no_caches(Time now) FERRY_REQUIRES(mutex_);

  // The File actor. All but the first two run in this actor.
  Address spawn_authority(Authority authority) FERRY_REQUIRES(peers_mutex_);
  void notify(HomeEvent::Kind kind, const Address& subject, OnReply on_reply = nullptr);
  void replace_authority();
  void handle(ToDisk message);
  void run(DiskOperation& disk_operation);
  void complete_order(const Address& holder, Order& order);
  Done run(const Address& holder, const Command& command);
  void deliver(const DiskOperation& disk_operation, Order order);

  // Changes from outside Ferry.
  bool has_outside_changes();
  void distrust_caches();
  /// Looks for changes that inotify does not report, from now until the file is closed.
  void keep_polling();

  void note_copy(const NodeId& node, const RangeSet& lost, const RangeSet& gained);

  const Parts parts_;
  DiskFile& disk_;
  const InodeKey inode_;
  const std::string name_;
  std::atomic<RangePolicy> policy_ = RangePolicy::adaptive;
  std::atomic<bool> caches_are_suspect_ = false;  ///< An Action::forget is due or under way.
  std::atomic<std::size_t> sessions_ = 0;
  bool is_recalling_ FERRY_GUARDED_BY(mutex_) = false;

  // Only this actor uses these.
  ReclaimState reclaim_state_;      ///< The latest that the File actor has sent.
  std::set<Address> lost_writers_;  ///< Those in `reclaim_state_` whose nodes have been lost since.
  std::uint64_t generation_ = 0;    ///< How many File actors have been lost.

  /// The network thread takes this lock, so it is never held while the disk is used. The block
  /// manager's lock comes first.
  mutable Mutex peers_mutex_;
  Address authority_ FERRY_GUARDED_BY(peers_mutex_);
  bool closed_ FERRY_GUARDED_BY(peers_mutex_) = false;
  std::map<NodeId, Copy> copies_ FERRY_GUARDED_BY(peers_mutex_);
};

}  // namespace ferry::detail
