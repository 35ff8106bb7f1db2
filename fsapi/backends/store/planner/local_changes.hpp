#pragma once

#include "fsapi/backends/store/planner/origins.hpp"
#include "fsapi/session/backing.hpp"

namespace ferry::detail {

/// Records what programs on this node do to names and contents, and queues it for the store. The
/// caller has checked that each change is allowed. No lock or clock, and no I/O but `commit`.
class LocalChanges {
 public:
  /// Writes the catalog's touched records. If it throws, the change at hand is undone.
  using Commit = std::function<void(Store::Survives)>;

  LocalChanges(Catalog& catalog, UploadQueue& queue, Origins& origins, Commit commit)
      : catalog_(catalog), queue_(queue), origins_(origins), commit_(std::move(commit)) {}

  /// A PosixStore is sent attributes, and only the changed parts of files.
  void set_posix_store(bool is_posix) { is_posix_store_ = is_posix; }

  /// Gives a name to `item`, which is fresh from Catalog::add(), but for a symlink's size and type.
  void create(const ItemPtr& item, Item& parent, const std::string& name, std::uint32_t permissions,
              Instant now);
  void set_attributes(const ItemPtr& item, std::optional<std::uint32_t> permissions,
                      std::optional<std::chrono::nanoseconds> modified, Instant now);
  void remove(Item& item, Instant now);
  /// Replaces whatever has the new name.
  void rename(const ItemPtr& item, Item& new_parent, const std::string& new_name, Instant now);

  /// Must come before the blob is changed.
  void begin_edit(const ItemPtr& item, Backing::Edit edit, Instant now);
  static void edit_succeeded(Item& item, Backing::Edit edit);
  /// Returns whether the record has changed, because the file now lacks more than before.
  bool edit_failed(Item& item, Backing::Edit edit);
  /// After an fsync of a dirty file.
  void synced(Item& item, Time now);
  void last_writer_closed(Item& item, Time now);

  /// Runs `change`, which may alter the records of `items`, and commits. If the commit fails, the
  /// items are as they were before.
  void commit_or_undo(const std::vector<ItemPtr>& items, const std::function<void()>& change,
                      Store::Survives survives = Store::Survives::kill);

 private:
  [[nodiscard]] ItemPtr successor_of_backup(const Item& item) const;
  /// Records that `edit` is about to change bytes that the store has.
  void narrow_patch(const ItemPtr& item, Backing::Edit edit);
  void touch_directory(Item& directory, Instant now);

  Catalog& catalog_;
  UploadQueue& queue_;
  Origins& origins_;
  Commit commit_;
  bool is_posix_store_ = false;
};

inline bool empties(Backing::Edit edit) { return edit.is_resize && edit.end == 0; }

/// The bytes that `edit` gives a value, in a file of `size` bytes.
inline Range range_of(Backing::Edit edit, std::uint64_t size) {
  return {edit.is_resize ? size : edit.begin, edit.end};
}

}  // namespace ferry::detail
