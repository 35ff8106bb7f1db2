#include "fsapi/backends/store/planner/local_changes.hpp"

namespace ferry::detail {

void LocalChanges::create(const ItemPtr& item, Item& parent, const std::string& name,
                          std::uint32_t permissions, Instant now) {
  const auto removed = item->is_directory ? nullptr : origins_.tombstone_at(parent, name);
  auto changed = removed ? origins_.with_predecessors(*removed) : std::vector<ItemPtr>();
  changed.push_back(item);
  commit_or_undo(changed, [&] {
    catalog_.link(*item, parent, name);
    item->size = item->size.value_or(0);
    item->permissions = permissions & 0777U;
    item->used = item->modified = now.wall;
    item->is_dirty = item->has_overwritten = !item->is_directory;
    item->is_listed = item->is_directory;
    item->is_rewriting = removed != nullptr && !item->special_type;
    // The store makes a directory writable, so that it can be filled.
    if (is_posix_store_ && item->is_directory && (permissions & 0700U) != 0700U)
      item->has_new_attributes.emplace(true);
    if (removed) origins_.supersede(*removed, item.get());
    touch_directory(parent, now);
  });
  queue_.update_tree(*item, now.steady + (item->is_directory ? Duration() : limits::send_delay));
}

void LocalChanges::set_attributes(const ItemPtr& item, std::optional<std::uint32_t> permissions,
                                  std::optional<std::chrono::nanoseconds> modified, Instant now) {
  commit_or_undo({item}, [&] {
    item->permissions = permissions.value_or(item->permissions) & 0777U;
    item->modified = modified.value_or(item->modified);
    if (is_posix_store_ && (permissions || !item->is_directory))
      item->has_new_attributes.emplace(true);
    catalog_.touch(*item);
  });
  if (!is_posix_store_) return;
  if (!queue_.contains(*item)) item->due = now.steady + limits::send_delay;
  queue_.update(*item);
}

void LocalChanges::remove(Item& item, Instant now) {
  auto& parent = *item.parent;
  const auto successor = item.is_directory ? nullptr : successor_of_backup(item);
  const auto changed = origins_.with_predecessors(item);
  commit_or_undo(changed, [&] {
    catalog_.unlink(item);
    // Unlike a save, a removal is of whatever was last listed.
    if (item.origin) item.origin->knowledge = Origin::Knowledge::unread;
    origins_.supersede(item, successor.get());
    // Programs remove what a failed write has left. That must not cost the store its good copy.
    for (const auto& each : changed) {
      if (item.is_incomplete()) each->is_cancelled.emplace(true);
    }
    touch_directory(parent, now);
  });
  for (const auto& each : changed) queue_.update_tree(*each, now.steady + limits::send_delay);
}

/// Some editors save by renaming the old file, writing a new one, and removing the old. Once the
/// store has refused the new one, a removal may be how the user makes room, and does not wait.
ItemPtr LocalChanges::successor_of_backup(const Item& item) const {
  const auto directory = item.renamed_from ? catalog_.get(item.renamed_from->first) : nullptr;
  auto found = directory ? directory->child(item.renamed_from->second) : nullptr;
  if (!found) return nullptr;
  const bool is_new_version = found.get() != &item && !found->is_directory && found->is_unsent();
  return is_new_version && found->failures == 0 ? found : nullptr;
}

void LocalChanges::rename(const ItemPtr& item, Item& new_parent, const std::string& new_name,
                          Instant now) {
  auto& parent = *item->parent;
  const auto name = item->name;
  const auto replaced = new_parent.child(new_name);
  const auto old =
      replaced || item->is_directory ? replaced : origins_.tombstone_at(new_parent, new_name);
  auto changed = old ? origins_.with_predecessors(*old) : std::vector<ItemPtr>();
  changed.push_back(item);
  commit_or_undo(changed, [&] {
    if (replaced) {
      item->is_pinned |= replaced->is_pinned;
      catalog_.unlink(*replaced);
    }
    if (old && !old->is_directory) origins_.supersede(*old, item.get());
    catalog_.link(*item, new_parent, new_name);
    touch_directory(parent, now);
    touch_directory(new_parent, now);
  });
  item->renamed_from = {parent.id, name};
  item->moves_by_entries = false;
  const auto due = now.steady + (is_part_name(name) ? Duration() : limits::send_delay);
  for (const auto& each : changed) queue_.update_tree(*each, due);
}

void LocalChanges::touch_directory(Item& directory, Instant now) {
  directory.modified = now.wall;
  catalog_.touch(directory);
}

void LocalChanges::begin_edit(const ItemPtr& item, Backing::Edit edit, Instant now) {
  const bool begins_rewrite = empties(edit) && origins_.has_stored_version(*item);
  const bool was_dirty = item->is_dirty;
  if (!was_dirty || (begins_rewrite && !item->is_rewriting)) {
    const auto mark_dirty = [&] {
      if (item->origin && !begins_rewrite) item->origin->knowledge = Origin::Knowledge::read;
      item->size = item->size.value_or(0);
      if (is_posix_store_ && !was_dirty && item->origin && *item->size > 0)
        item->patch.emplace(FilePatch{RangeSet(Range{0, *item->size})});
      item->is_dirty = true;
      item->is_rewriting = begins_rewrite;
      if (empties(edit)) item->patch.reset();
      catalog_.touch(*item);
    };
    // If a power cut lost the mark, changed bytes could pass for the store's.
    commit_or_undo({item}, mark_dirty, Store::Survives::power_cut);
    if (!was_dirty) item->due = now.steady + limits::quiet_send_delay;
    item->is_flushed = false;
    if (!item->patch) item->cached = item->durable = {};
    queue_.update(*item);
  }
  narrow_patch(item, edit);
  item->modified = now.wall;
  item->written_at = now.steady;
  item->has_overwritten |= (edit.is_resize ? edit.end : edit.begin) < item->size || empties(edit);
  if (!empties(edit)) return;
  ++item->rewrites;
  item->is_torn = false;
  item->unwritten.reset();
}

void LocalChanges::narrow_patch(const ItemPtr& item, Backing::Edit edit) {
  const Range changed{edit.is_resize ? edit.end : edit.begin, edit.is_resize ? endless : edit.end};
  if (!item->patch || !item->patch->unchanged.touches(changed)) return;
  const auto narrow = [&] {
    auto& unchanged = item->patch->unchanged;
    unchanged.remove(changed);
    // Each narrowing costs a sync. To send more of what is here makes that rare.
    unchanged -= item->cached & RangeSet(Range{changed.begin / 2, endless});
    if (unchanged.empty() && empties(edit)) item->patch.reset();
    catalog_.touch(*item);
  };
  commit_or_undo({item}, narrow, Store::Survives::power_cut);
}

void LocalChanges::edit_succeeded(Item& item, Backing::Edit edit) {
  item.size = edit.is_resize ? edit.end : std::max(edit.end, *item.size);
  ++item.generation;
  if (!item.unwritten) return;
  // A program that meets a failed write may try it again, or cut the file back to a good state.
  if (!edit.is_resize) item.unwritten->remove({edit.begin, edit.end});
  if (edit.is_resize && !item.is_rewriting) item.unwritten->remove({edit.end, endless});
  if (item.unwritten->empty()) item.unwritten.reset();
}

bool LocalChanges::edit_failed(Item& item, Backing::Edit edit) {
  // A file that has only been appended to still has all of its old version.
  const auto missing = range_of(edit, item.size.value_or(0));
  if (!item.is_dirty || !item.has_overwritten || missing.empty()) return false;
  if (!item.unwritten) item.unwritten.emplace();
  if (item.unwritten->covers(missing)) return false;
  const bool is_scattered = item.unwritten->count() >= limits::tracked_ranges;
  item.unwritten->add(is_scattered ? Range{0, std::max(missing.end, item.unwritten->end())}
                                   : missing);
  ++item.generation;
  catalog_.touch(item);
  return true;
}

void LocalChanges::synced(Item& item, Time now) {
  item.is_rewriting = false;
  item.is_flushed = true;
  item.due = std::min(item.due, now + limits::flushed_send_delay);
  queue_.update(item);
}

void LocalChanges::last_writer_closed(Item& item, Time now) {
  item.has_overwritten = false;
  if (!item.failure) item.due = std::min(item.due, now + limits::send_delay);
  queue_.update(item);
}

void LocalChanges::commit_or_undo(const std::vector<ItemPtr>& items,
                                  const std::function<void()>& change, Store::Survives survives) {
  std::vector<ItemRecord> before;
  before.reserve(items.size());
  for (const auto& item : items) before.push_back(*item);
  change();
  try {
    commit_(survives);
  } catch (const Error&) {
    catalog_.roll_back(before);
    for (const auto& item : items) queue_.update(*item);
    throw;
  }
}

}  // namespace ferry::detail
