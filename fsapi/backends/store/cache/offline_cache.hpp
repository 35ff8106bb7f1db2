#pragma once

#include <condition_variable>
#include <deque>
#include <filesystem>
#include <thread>

#include "fsapi/backends/store/cache_space.hpp"
#include "fsapi/backends/store/connectivity.hpp"
#include "fsapi/backends/store/reintegration.hpp"
#include "fsapi/cache/read_counts.hpp"
#include "fsapi/session/backing.hpp"
#include "persistence/base/descriptor.hpp"
#include "persistence/base/threads.hpp"
#include "persistence/objects/registry.hpp"

namespace ferry::detail {

enum class Presence : std::uint8_t { remote, partial, cached, pinned, unsent };

inline const char* name_of(Presence presence) {
  constexpr std::array names{"remote", "partial", "cached", "pinned", "unsent"};
  return names.at(static_cast<std::size_t>(presence));
}

struct ItemStatus {
  Ino id = 0;
  Ino parent = 0;  ///< 0 once it has been removed. The top is its own.
  std::string name;
  bool is_directory = false;
  std::uint64_t size = 0;
  std::chrono::nanoseconds modified{};
  std::uint32_t permissions = 0;
  std::uint64_t generation = 0;
  Presence presence{};
  bool has_writers = false;
};

struct OfflineCacheReport {
  LinkMode chosen{};
  LinkMode mode{};
  std::uint64_t changes = 0;         ///< Unsent.
  std::uint64_t bytes = 0;           ///< Still to send.
  std::uint64_t bytes_to_fetch = 0;  ///< For pins.
  std::uint64_t conflicts = 0;
  bool was_reached = false;
  std::string problem;
  ReadCounts reads;
};

/// One remote volume on this node: its cache, its log of changes, and the threads that fetch and
/// send. Contents are in one sparse file each, its blob, which the file layer serves like any file.
/// Any thread may call it. Failures throw, with the errno that a local disk would give.
class OfflineCache : public std::enable_shared_from_this<OfflineCache> {
 public:
  struct Connection {
    StorePtr store;
    RemoteSettings settings;
    std::function<StoreSource(const std::string& path, const std::string& version)> source_of;
    /// The store can list its files while its link is down.
    bool knows_names_offline = false;
    /// For a store that takes a file before it is safe. It ends each sync().
    std::function<void(const std::string& top)> make_safe;
    /// Warnings for who has written below `top`.
    std::function<std::vector<std::string>(const std::string& top)> advice;
  };
  struct Opened {
    Descriptor blob;
    Backed backed;
  };

  // offline cache.cpp
  OfflineCache(Store& store, const std::string& prefix, std::filesystem::path directory,
               std::shared_ptr<CacheSpace> space);
  OfflineCache(const OfflineCache&) = delete;
  OfflineCache& operator=(const OfflineCache&) = delete;
  ~OfflineCache();

  /// Until then it works as if disconnected.
  void connect(Connection connection);
  /// Makes the next use of anything ask the store.
  void expire();
  /// Starts to send the changes of earlier runs and to keep pins fresh. Any change does so too.
  void activate();
  /// Whether it has unsent changes or pins.
  [[nodiscard]] bool has_work();
  /// Nothing works afterwards. What is unsent stays for the next run.
  void stop();
  void set_mode(LinkMode mode);
  [[nodiscard]] OfflineCacheReport report(const std::string& top = {});
  [[nodiscard]] StoreFeatures features();
  [[nodiscard]] struct statvfs space();
  /// For one whose CacheSpace is its own. Returns how much of that is in use.
  std::uint64_t limit_space(std::uint64_t bytes);
  [[nodiscard]] std::vector<std::string> advice(const std::string& top);
  [[nodiscard]] std::filesystem::path blob_of(Ino id) const;
  /// Those at or below `top`, from the oldest. With `clears` they are then forgotten.
  std::vector<Conflict> conflicts(const std::string& top, bool clears = false);

  // looking.cpp
  /// Unless the store has answered before, asks it about `path`: so a wrong URL fails at once.
  void reach(const std::string& path);
  Ino resolve(const std::string& path);
  /// 0 if there is none.
  Ino find(Ino directory, const std::string& name);
  ItemStatus status(Ino id);
  /// Without `wants_sizes`, a size that would take a request of its own is 0.
  std::vector<ItemStatus> list(Ino directory, bool wants_sizes);

  // naming.cpp
  Ino make(Ino directory, const std::string& name, bool is_directory, std::uint32_t permissions);
  /// The entry of that name, which is made as a file if there is none. `second` says if it was.
  std::pair<Ino, bool> find_or_make(Ino directory, const std::string& name,
                                    std::uint32_t permissions);
  /// Of either kind, if `is_directory` is nothing.
  void remove(Ino directory, const std::string& name, std::optional<bool> is_directory);
  void rename(Ino directory, const std::string& name, Ino new_directory,
              const std::string& new_name, bool replaces);
  /// Stores keep neither, so only this node sees them.
  void set_attributes(Ino id, std::optional<std::uint32_t> permissions,
                      std::optional<std::chrono::nanoseconds> modified);
  /// Makes all names so far survive a power cut.
  void sync_names();
  /// Gives up the unsent changes at or below `top`. Returns how many.
  std::size_t discard(const std::string& top);

  // contents.cpp
  /// ESTALE if a newer version has taken its name: look that up again.
  Opened open(Ino id, int flags);
  /// For a blob that a checkpoint names.
  Backed reopen(Ino id, int access_mode);
  /// Nothing unless the store has that very version, and this node has not changed it.
  std::optional<Opened> open_version(const std::string& path, const std::string& version);
  /// Returns false, without asking the store, unless all of that very version is here, unchanged.
  bool read_cached(const std::string& path, const std::string& version, std::uint64_t offset,
                   std::span<char> buffer);
  /// For a writer that is cut off before it could close the file, as by an unmount.
  void interrupt_writer(Ino id);
  /// For the CacheSpace, which holds the lock.
  void evict(const std::vector<Item*>& items);

  // sending.cpp
  /// What a sync does with a file that a writer has emptied, and has not closed or synced since.
  enum class Rewrites : std::uint8_t { leave, send };
  /// Sends all at or below `top` now, whatever the back-off, and returns once the store has it.
  void sync(const std::string& top, Rewrites rewrites = Rewrites::leave);
  /// As sync(), unless the mode or a dead link holds changes back: then it returns why.
  std::optional<Error> flush(const std::string& top);

  // pinning.cpp
  /// Returns once all at or below `path` is here. It is then kept, and kept fresh.
  void pin(const std::string& path);
  void unpin(const std::string& path);
  /// Fetches what has changed of the pins at, above or below `top`.
  void refresh_pins(const std::string& top);

 private:
  using Lock = std::unique_lock<std::mutex>;
  class Use;
  class ItemBacking;

  // offline cache.cpp
  Lock enter();
  void recover();
  ItemPtr item_of(Ino id) const;
  /// Follows any change of an item.
  void note(Item& item);
  /// Records all changes of items so far, and then deletes the blobs that no record needs.
  void commit(Store::Survives survives = Store::Survives::kill);
  /// Runs `change`, which may alter the records of `items`, and commits it. If that fails, the
  /// items are as they were before.
  void commit_or_undo(const std::vector<ItemPtr>& items, const std::function<void()>& change,
                      Store::Survives survives = Store::Survives::kill);
  /// Ends an operation that has learnt something from the store. That can be learnt again, so a
  /// full disk only puts off the commit.
  void publish();
  void wait(Lock& lock, const std::function<bool()>& is_done);
  /// Without the lock, and notes whether the store was reached.
  void call(Lock& lock, const std::function<void(ObjectStore&)>& request);
  /// For a step that the cache can stand in for. Returns false if it has to.
  bool call_if_connected(const std::function<void()>& step);
  [[nodiscard]] Error offline() const;

  // looking.cpp
  enum class Occasion : std::uint8_t { look, open, first_read };
  ItemPtr walk(Lock& lock, const std::string& path);
  void leap(Lock& lock, const ItemPtr& directory, const std::string& rest);
  ItemPtr child(Lock& lock, const ItemPtr& directory, const std::string& name);
  void freshen_listing(Lock& lock, const ItemPtr& directory);
  void relist(Lock& lock, const ItemPtr& directory);
  void restat(Lock& lock, const ItemPtr& directory, const std::string& name, Occasion occasion);
  void learn_size(Lock& lock, const ItemPtr& item);
  [[nodiscard]] Duration freshness_to_read(const Item& item) const;
  void validate(Lock& lock, const ItemPtr& item, Duration oldest);
  [[nodiscard]] static ItemStatus status_of(const Item& item);

  // merging.cpp
  /// Runs a request whose answer is to be merged. Returns when it began.
  Time observe(Lock& lock, const std::function<void(ObjectStore&)>& request);
  /// As observe(), for a request about the path that `directory` has in the store. It asks again if
  /// the directory is moved there meanwhile. Nothing, if the store does not have the directory.
  std::optional<Time> observe_in(
      Lock& lock, const Item& directory,
      const std::function<void(ObjectStore&, const std::string& path)>& request);
  /// `directory` must have an origin. A null `info` says that the store lacks the name.
  void merge(Item& directory, const std::string& name, const ObjectInfo* info, Time as_of,
             Occasion occasion = Occasion::look);
  void merge_file(Item& item, const ObjectInfo& info, Time as_of, Occasion occasion);
  ItemPtr adopt(Item& directory, const std::string& name, const ObjectInfo& info, Time as_of);
  /// Of what the store no longer has. Returns false if changes here keep it.
  bool forget(Item& item);
  void drop_contents(Item& item);

  // naming.cpp
  ItemPtr directory_of(Ino id) const;
  void check_name(const Item& directory, const std::string& name, bool is_directory) const;
  void save_for_readers(Lock& lock, const ItemPtr& item);
  ItemPtr create(Item& parent, const std::string& name, bool is_directory,
                 std::uint32_t permissions);
  void relink(const ItemPtr& item, Item& new_parent, const std::string& new_name,
              const ItemPtr& replaced);
  /// The tombstone of a file that had this name, and that nothing has taken the place of yet.
  [[nodiscard]] ItemPtr tombstone_at(const Item& directory, const std::string& name) const;
  [[nodiscard]] ItemPtr successor_of_backup(const Item& item) const;
  void changed_names(Item& item, Time due);
  void touch_directory(Item& directory);

  // contents.cpp
  Descriptor sized_blob(const Item& item);
  Opened opened(const ItemPtr& item, int access_mode);
  /// `writer` is the Use that ends, if it could write.
  void release(Item& item, const void* writer) noexcept;
  void prepare_read(Lock& lock, const ItemPtr& item, Range range);

  // writing.cpp
  /// Returns once the blob is whole and the cache has room. A failure is noted in the item.
  void prepare_edit(Lock& lock, const ItemPtr& item, Backing::Edit edit);
  void wait_for_room(Lock& lock, std::uint64_t growth, std::uint64_t written);
  /// Has `make` change the blob, and keeps the item's record true.
  void edit(const ItemPtr& item, Backing::Edit edit, const std::function<Result<>()>& make);
  void mark_dirty(const ItemPtr& item, Backing::Edit edit);
  void note_failed_edit(Item& item, Backing::Edit edit);
  void end_rewrite(Lock& lock, Item& item) const;

  // fetching.cpp
  void start_fetches(const ItemPtr& item, Range range, bool outlives_readers);
  /// The caller keeps the range in `wanted`.
  void await(Lock& lock, const ItemPtr& item, Range range, const std::function<bool()>& given_up);
  bool can_go_on_after(Lock& lock, const ItemPtr& item, const Error& failure);
  void fetch_whole(Lock& lock, const ItemPtr& item,
                   const std::function<bool()>& given_up = nullptr);
  /// `which` picks them. One that has not begun ends at once.
  void cancel_fetches(Item& item, const std::function<bool(const Fetch&)>& which);
  /// The body of a thread, which ends when no fetch is queued.
  void run_queued_fetches();
  void run_fetch(Lock& lock, const ItemPtr& item, const std::shared_ptr<Fetch>& fetch);
  void receive(Lock& lock, Item& item, Fetch& fetch, const Descriptor& blob);
  void keep_fetched(Lock& lock, Item& item, Range range, const Descriptor& blob) const;

  // planning.cpp
  void dequeue(Item& item);
  void requeue(Item& item);
  void hurry(Item& item);
  /// What to do for it now, unless it needs nothing or must wait.
  std::optional<Shipment> plan(const ItemPtr& item);
  std::optional<Shipment> plan_move(const ItemPtr& item, const std::string& path);
  std::optional<Shipment> plan_removal(const ItemPtr& item);
  /// A file that is open for writing goes once it is quiet or synced, and never half rewritten.
  [[nodiscard]] Time time_to_put(const Item& item) const;
  std::optional<Shipment> plan_put(Item& item);
  [[nodiscard]] bool moves_whole(const Item& directory) const;
  /// Whether `item` may overwrite what `holder` has in the store.
  [[nodiscard]] bool can_replace(const Item& item, const Item& holder) const;
  // The item that has, or may be about to have, a path in the store. Null if there is none.
  [[nodiscard]] ItemPtr holder_of(const std::string& path) const;
  [[nodiscard]] ItemPtr holder_below(const std::string& path) const;
  [[nodiscard]] ItemPtr claimant_below(const std::string& path) const;
  /// The directory at or above `path` that the store is moving, or may have moved.
  [[nodiscard]] ItemPtr directory_moving_over(const std::string& path) const;
  /// What an item needs of its blocker: that it is sent, or that it frees a path in the store.
  enum class Need : std::uint8_t { sending, path };
  std::nullopt_t block(const ItemPtr& item, const ItemPtr& blocker, Need need = Need::sending);
  [[nodiscard]] std::string path_aside(const Item& item) const;

  // origins.cpp
  /// A tombstone at the new path is dropped, and a directory's entries move with it.
  void set_origin(Item& item, std::optional<Origin> origin);
  void rebase(Item& directory, const std::string& path);
  /// Turns a rename into a creation, and a tombstone at the old path.
  void split(Item& item);
  /// Turns a removal and a creation at one path into an update, as editors save.
  void inherit(Item& heir, Item& tombstone);
  /// `item`, and the tombstones that wait for it.
  [[nodiscard]] std::vector<ItemPtr> lineage_of(Item& item) const;
  /// Whether the store has, or may have, a version that `item` is to take the place of.
  [[nodiscard]] bool has_stored_version(const Item& item) const;
  /// Makes the store keep `old` and its predecessors until it has `successor`, which may be null.
  void supersede(Item& old, Item* successor);
  /// The store has `item`, so the versions that it supersedes may go.
  void release_predecessors(const Item& item);
  /// The store will never have all of `item`, so the versions that it supersedes stay for good.
  void keep_predecessors(const Item& item);
  /// Forgets `item` and all below it, with their changes. Nothing happens in the store.
  void revert(Item& item);
  /// In a store such as S3, a directory that another program made goes with its last file.
  void keep_emptied_directory(const std::string& vacated_path, bool is_urgent);
  /// Returns once it is certain under which path the store has `item`.
  void await_moves(Lock& lock, const Item& item);

  // sending.cpp
  void send_all(const std::string& top, Rewrites rewrites);
  /// Hurries the changes below `top`, waits for them, and throws a failure that one still has.
  void try_to_send(Lock& lock, const std::string& top, Rewrites rewrites);
  void start_scheduler();
  void schedule();
  /// Returns when to look again.
  Time start_shipments();
  void claim(const ItemPtr& item, const std::string& path);
  void start_shipment(const ItemPtr& item, Shipment shipment);
  void run_shipment(const ItemPtr& item, Shipment shipment);
  /// Nothing, if a writer has begun to rewrite the file since its put was planned.
  std::optional<Receipt> carry(Lock& lock, Item& item, Shipment& shipment,
                               std::uint64_t& generation);
  /// Returns whether the receipt says that nothing was done. The item is then planned anew.
  bool settle_refusal(Item& item, const Shipment& shipment, const Receipt& receipt);
  void settle(Item& item, const Shipment& shipment, Receipt receipt, std::uint64_t generation);
  void settle_put(Item& item, const Shipment& shipment, std::uint64_t generation);
  void note_conflict(Conflict conflict);
  void note_failure(Item& item, const Error& error);
  [[nodiscard]] std::vector<ItemPtr> unsent_below(const std::string& top) const;

  // pinning.cpp
  /// Returns when to look again.
  Time start_pinning();
  void offline_cache(Lock& lock, const ItemPtr& top);
  void collect(Lock& lock, const ItemPtr& item, std::vector<ItemPtr>& files);

  std::filesystem::path directory_;
  std::shared_ptr<CacheSpace> space_;  ///< Its lock guards all that follows.
  Catalog catalog_;
  Connection connection_;
  Connectivity link_;
  ReadCounts reads_;
  std::condition_variable changed_;
  std::atomic<bool> is_stopping_ = false;
  std::size_t calls_ = 0;
  ThreadGroup threads_;
  std::vector<Ino> unwanted_blobs_;  ///< Deleted once the records that need them no more are safe.
  /// Blobs were emptied to make room for a commit, and their records still call them cached.
  bool has_unrecorded_eviction_ = false;

  std::size_t observations_ = 0;
  std::map<std::string, Time> changed_in_store_;  ///< By this node, during those observations.
  std::size_t background_listings_ = 0;
  using FetchQueue = std::deque<std::pair<ItemPtr, std::shared_ptr<Fetch>>>;
  FetchQueue wanted_fetches_;  ///< For readers. They go before all prefetches.
  FetchQueue prefetches_;
  std::size_t fetch_threads_ = 0;
  std::size_t fetching_ = 0;

  std::set<Ino> unsent_;
  std::set<Ino> urgent_;
  std::set<std::pair<Time, Ino>> sends_;
  std::set<std::pair<Time, Ino>> removals_;
  std::map<std::string, ItemPtr> claims_;  ///< The paths that shipments are changing, or may have.
  std::size_t shipping_ = 0;
  std::size_t sending_ = 0;  ///< The shipments that are not removals.
  Time last_sync_ = long_ago;
  std::uint64_t failed_shipments_ = 0;
  std::uint64_t removed_files_ = 0;  ///< How many files this run has removed from the store.
  bool is_active_ = false;
  std::condition_variable work_;
  std::thread scheduler_;

  Time pins_due_ = never;
  bool is_refreshing_pins_ = false;
  std::list<std::vector<ItemPtr>> hoarding_;
};

/// Counts as a user of an item, so that its blob stays what it is.
class OfflineCache::Use {
 public:
  /// With the lock. It must end without it.
  Use(OfflineCache& offline_cache, ItemPtr item, bool writes);
  Use(const Use&) = delete;
  Use& operator=(const Use&) = delete;
  ~Use();

  const std::shared_ptr<OfflineCache> offline_cache;
  const ItemPtr item;

 private:
  bool writes_;
};

/// Lets go of a lock for as long as it lasts.
class Unlocked {
 public:
  explicit Unlocked(std::unique_lock<std::mutex>& lock) : lock_(lock) { lock_.unlock(); }
  Unlocked(const Unlocked&) = delete;
  Unlocked& operator=(const Unlocked&) = delete;
  ~Unlocked() { lock_.lock(); }

 private:
  std::unique_lock<std::mutex>& lock_;
};

}  // namespace ferry::detail
