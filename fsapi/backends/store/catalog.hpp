#pragma once

#include <atomic>
#include <list>
#include <set>
#include <unordered_map>

#include "fsapi/backends/store/posix_store.hpp"
#include "fsapi/backends/store/read_plan.hpp"
#include "fsapi/backends/store/records.hpp"
#include "fsapi/vfs/part_names.hpp"
#include "persistence/base/mutex.hpp"
#include "persistence/state/store.hpp"

namespace ferry::detail {

class FrozenBlob;
struct Item;
using ItemPtr = std::shared_ptr<Item>;

inline constexpr Time long_ago = Time(Duration(-(std::int64_t{1} << 62U)));

/// One request for a range of a file.
struct Fetch {
  Fetch(Range wanted, bool is_kept) : range(wanted), outlives_readers(is_kept) {}

  Range range;  ///< What is still to come.
  bool outlives_readers = false;
  std::atomic<bool> is_cancelled = false;
  bool has_begun = false;
  bool is_over = false;
  std::optional<Error> failure;
};

/// The record of a file or directory, and what only a running node knows besides. The cache's mutex
/// guards all members that are not atomic or marked otherwise.
struct Item : ItemRecord, std::enable_shared_from_this<Item> {
  Item* parent = nullptr;
  std::map<std::string, ItemPtr> children;

  // Freshness
  Time checked = long_ago;   ///< When the store last showed the name.
  Time verified = long_ago;  ///< When the store last showed the version.
  Time listed = long_ago;
  std::map<std::string, Time> absent;  ///< Names that the store lacked, and when.
  std::uint32_t misses = 0;            ///< Lookups in this directory that had to ask the store.
  bool is_listing = false;
  bool is_unlistable = false;

  // Contents
  RangeSet cached;
  std::uint64_t charged = 0;  ///< Bytes that count against the limit of the CacheSpace.
  /// Rises with each change of a file's contents, and each move of a directory in the store.
  std::uint64_t generation = 0;
  std::uint32_t users = 0;
  std::uint32_t writers = 0;
  bool has_served = false;  ///< Its present users have read some of this version.
  ReadPlan plan;
  std::list<Range> wanted;  ///< Ranges that are being read or awaited, and must not be evicted.
  std::list<std::shared_ptr<Fetch>> fetches;
  Mutex edit_mutex;  ///< Held for each change of the blob. Take it before the cache's mutex.
  std::weak_ptr<FrozenBlob> snapshot FERRY_GUARDED_BY(edit_mutex);  ///< What an upload is reading.
  std::uint64_t rewrites = 0;      ///< How often the file has been emptied.
  const void* rewriter = nullptr;  ///< The open that has emptied the file, if that is known.
  bool has_overwritten = false;    ///< Its present writers have done more than append to it.

  // Uploading
  Time due;  ///< When the change is sent, unless it is urgent.
  Time written_at = long_ago;
  bool is_flushed = false;              ///< The file has had an fsync since it was last sent.
  bool is_busy = false;                 ///< An operation on the store is running for this item.
  std::uint64_t urgent_generation = 0;  ///< The contents that a sync is waiting for.
  std::optional<std::uint64_t> forced_rewrite;  ///< The rewrite that may be sent unfinished.
  std::atomic<std::uint64_t> sent_bytes = 0;
  std::optional<std::pair<Time, Ino>> queued;  ///< The key in the UploadQueue.
  std::weak_ptr<Item> blocker;                 ///< The item that must be sent before this one.
  bool waits_for_path = false;  ///< The blocker has a path in the store that this one needs free.
  std::vector<std::weak_ptr<Item>> blocked;
  /// The item is to be moved to a temporary name, because another item needs its path in the store.
  bool must_vacate = false;
  /// An item whose path the store may take for this one's, as when it ignores case.
  std::weak_ptr<Item> alias;
  bool moves_by_entries = false;  ///< The store has refused to move this directory as a whole.
  /// The predecessors of this file may leave the store once contents of this generation are there.
  std::uint64_t superseding_generation = 0;
  std::optional<std::pair<Ino, std::string>> renamed_from;  ///< A directory, and a name in it.
  std::optional<Error> failure;
  std::uint32_t failures = 0;

  [[nodiscard]] bool has_name() const { return parent != nullptr || id == root_ino; }
  [[nodiscard]] std::string path() const;
  /// As path(), or for a tombstone the path that it had.
  [[nodiscard]] std::string path_for_messages() const;
  /// Null if this directory has no such entry, as far as this node knows.
  [[nodiscard]] ItemPtr child(const std::string& entry) const;
  /// The bytes of a dirty file that only the store has.
  [[nodiscard]] RangeSet missing() const { return patch ? patch->unchanged - cached : RangeSet(); }
  [[nodiscard]] bool is_whole() const {
    return is_dirty ? missing().empty() : size && cached.covers({0, *size});
  }
  [[nodiscard]] PosixAttributes attributes() const { return {mode(), modified}; }
  [[nodiscard]] bool has_cached(Range range) const {
    return cached.covers(range.within({0, size.value_or(0)}));
  }
  [[nodiscard]] bool is_idle() const { return users == 0 && fetches.empty() && !is_busy; }
  /// Whether the store may have something other than `origin`.
  [[nodiscard]] bool is_unsure() const { return is_busy || attempt || doubt; }
  /// Whether the store has the item in the same directory and under the same name. That directory,
  /// or one above, may still have to be renamed there.
  [[nodiscard]] bool is_in_place() const;
  [[nodiscard]] bool is_being_rewritten() const { return is_rewriting && writers > 0; }
  [[nodiscard]] bool is_tombstone() const { return !has_name() && origin; }
  [[nodiscard]] bool is_unsent() const;
  /// Whether more than its attributes is unsent.
  [[nodiscard]] bool differs_from_origin() const;
  [[nodiscard]] bool is_under_pin() const {
    return is_pinned || (parent && parent->is_under_pin());
  }
};

/// The items of one remote volume, in memory and in the node's store. It takes no lock.
class Catalog {
 public:
  /// Loads what is under `prefix`. Failures throw.
  Catalog(Store& store, std::string prefix);

  /// The records under `prefix`, for a look at a volume that need not be loaded. Failures throw.
  static std::vector<ItemRecord> stored_records(const Store& store, const std::string& prefix);

  OfflineCacheHead head;

  [[nodiscard]] const ItemPtr& root() const { return items_.at(root_ino); }
  [[nodiscard]] const std::unordered_map<Ino, ItemPtr>& items() const { return items_; }
  // These return null if there is none. at() goes by local paths, and from() by the store's.
  [[nodiscard]] ItemPtr get(Ino id) const;
  [[nodiscard]] ItemPtr at(const std::string& path) const;
  [[nodiscard]] ItemPtr from(const std::string& origin_path) const;
  [[nodiscard]] ItemPtr first_from_below(const std::string& origin_path) const;
  [[nodiscard]] std::vector<ItemPtr> all_from_below(const std::string& origin_path) const;
  /// As get(), but refuses an unknown item with ESTALE.
  [[nodiscard]] ItemPtr item_of(Ino id) const;
  /// As item_of(), and refuses all but a directory that has not been removed.
  [[nodiscard]] ItemPtr directory_of(Ino id) const;
  /// The tombstones whose successor is `item`.
  [[nodiscard]] std::vector<ItemPtr> predecessors_of(const Item& item) const;

  [[nodiscard]] bool has_doubts() const { return !in_doubt_.empty(); }
  [[nodiscard]] std::vector<ItemPtr> in_doubt() const;

  /// Makes an item that has no name yet.
  ItemPtr add(bool is_directory);
  void link(Item& item, Item& directory, const std::string& name);
  void unlink(Item& item);
  void set_origin(Item& item, std::optional<Origin> origin);
  /// With null, the tombstone waits for nothing.
  void set_successor(Item& tombstone, const Item* successor);
  void set_doubt(Item& item, std::optional<Doubt> doubt);
  void erase(Item& item);
  /// Puts items back as their `records` have them, after a change that could not be committed.
  void roll_back(const std::vector<ItemRecord>& records);

  /// Makes the next commit write the record of `item`.
  void touch(const Item& item) { touched_.insert(item.id); }
  void touch_head();
  void add(Conflict conflict);
  [[nodiscard]] const std::map<std::uint64_t, Conflict>& conflicts() const { return conflicts_; }
  void erase_conflict(std::uint64_t number);

  /// Writes all touched records, or none. After a failure, the next commit tries them again.
  void commit(Store::Survives survives = Store::Survives::kill);
  /// Makes earlier commits survive a power cut. It needs no lock.
  void sync() const;

 private:
  [[nodiscard]] std::string key(char kind, std::uint64_t number) const;

  Store& store_;
  std::string prefix_;
  std::unordered_map<Ino, ItemPtr> items_;
  std::map<std::string, Item*> by_origin_;
  std::set<std::pair<Ino, Ino>> by_successor_;  ///< A successor, and its tombstone.
  std::set<Ino> in_doubt_;
  std::map<std::uint64_t, Conflict> conflicts_;
  Ino last_id_ = root_ino;
  std::uint64_t last_conflict_ = 0;
  std::set<Ino> touched_;
  std::vector<Store::Change> changes_;
};

}  // namespace ferry::detail
