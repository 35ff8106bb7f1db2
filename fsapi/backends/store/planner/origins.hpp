#pragma once

#include "fsapi/backends/store/planner/upload_queue.hpp"

namespace ferry::detail {

/// Which item stands for which path in the store, as renames and removals change that. An item
/// holds the path of its origin, and claims the paths that its operation is changing or may have
/// changed. A file's predecessors are the tombstones of the versions that it is to replace. No I/O,
/// lock or clock.
class Origins {
 public:
  Origins(Catalog& catalog, UploadQueue& queue) : catalog_(catalog), queue_(queue) {}

  /// In a flat store, such as S3, a directory that another program made goes with its last file.
  void set_flat_store(bool is_flat) { is_flat_store_ = is_flat; }

  /// Claims `path` and the path of the item's origin.
  void claim(const ItemPtr& item, const std::string& path);
  void release_claim(const std::string& path) { claims_.erase(path); }
  [[nodiscard]] bool is_claimed(const std::string& path) const { return claims_.contains(path); }
  // The item that has, or may be about to have, a path in the store. Null if there is none.
  [[nodiscard]] ItemPtr holder_of(const std::string& path) const;
  [[nodiscard]] ItemPtr holder_below(const std::string& path) const;
  [[nodiscard]] ItemPtr claimant_below(const std::string& path) const;
  /// The directory at or above `path` that the store is moving, or may have moved.
  [[nodiscard]] ItemPtr directory_moving_over(const std::string& path) const;
  /// The item whose move leaves it open under which path the store has `item`. Null if none does.
  [[nodiscard]] ItemPtr mover_of(const Item& item) const;

  /// A tombstone at the new path is dropped, and a directory's entries move with the directory.
  void set_origin(Item& item, std::optional<Origin> origin);
  /// Turns a rename into a creation, and a tombstone at the old path.
  void split_rename(Item& item, Time now);
  /// Turns a removal and a creation at one path into an update, as when an editor saves.
  void take_over(Item& item, Item& tombstone);
  /// Drops an item that the store no longer has. Returns false if local changes keep the item.
  bool forget(Item& item);
  /// Drops `item` and all below it, with their changes. Nothing happens in the store.
  void revert(Item& item);
  /// If a flat store has lost a directory with its last file, has the directory made again. Returns
  /// that directory, or null.
  ItemPtr keep_emptied_directory(const std::string& vacated_path, Time now);

  /// The predecessors of `item`, and then `item`.
  [[nodiscard]] std::vector<ItemPtr> with_predecessors(Item& item) const;
  /// Whether the store has, or may have, a version that `item` is to take the place of.
  [[nodiscard]] bool has_stored_version(const Item& item) const;
  /// The tombstone of a file that had this name, and that nothing has taken the place of yet.
  [[nodiscard]] ItemPtr tombstone_at(const Item& directory, const std::string& name) const;
  /// Makes the store keep `old` and its predecessors until it has `successor`, which may be null.
  void supersede(Item& old, Item* successor);
  /// The store has `item`, so the versions that `item` supersedes may go.
  void release_predecessors(const Item& item);
  /// The store will never have all of `item`, so the versions that it supersedes stay for good.
  void keep_predecessors(const Item& item, Time now);

 private:
  void move_entries(Item& directory, const std::string& path);

  Catalog& catalog_;
  UploadQueue& queue_;
  std::map<std::string, ItemPtr> claims_;
  bool is_flat_store_ = false;
};

}  // namespace ferry::detail
