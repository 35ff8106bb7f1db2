// Changes of names. They happen in the catalog, and reach the store later.
#include <cerrno>

#include "fsapi/backends/store/blob.hpp"
#include "fsapi/backends/store/cache/offline_cache.hpp"
#include "persistence/base/file_io.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

/// The first item at or below `top` that `matches`, or null.
const Item* find_below(const Item& top, const std::function<bool(const Item&)>& matches) {
  if (matches(top)) return &top;
  for (const auto& [name, child] : top.children) {
    if (const auto* found = find_below(*child, matches)) return found;
  }
  return nullptr;
}

}  // namespace

ItemPtr OfflineCache::directory_of(Ino id) const {
  auto directory = item_of(id);
  if (!directory->is_directory) refuse(ENOTDIR);
  if (!directory->has_name()) refuse(ENOENT);
  return directory;
}

void OfflineCache::check_name(const Item& directory, const std::string& name,
                              bool is_directory) const {
  if (!directory.has_name()) refuse(ENOENT);
  if (!connection_.store) throw offline();
  const auto path = join_path(directory.path(), name);
  if (path.size() >= PATH_MAX) refuse(ENAMETOOLONG);
  // The name that a part file will get is checked then, and may lead to another store.
  if (is_part_name(name) && !is_directory && !connection_.store->features.read_only) return;
  connection_.store->check_path(is_directory ? path + '/' : path);
}

Ino OfflineCache::make(Ino directory, const std::string& name, bool is_directory,
                       std::uint32_t permissions) {
  auto lock = enter();
  const auto parent = directory_of(directory);
  if (child(lock, parent, name)) refuse(EEXIST);
  return create(*parent, name, is_directory, permissions)->id;
}

std::pair<Ino, bool> OfflineCache::find_or_make(Ino directory, const std::string& name,
                                                std::uint32_t permissions) {
  if (const auto found = find(directory, name)) return {found, false};
  const auto lock = enter();
  const auto parent = directory_of(directory);
  const auto rival = parent->children.find(name);
  if (rival != parent->children.end()) return {rival->second->id, false};
  return {create(*parent, name, false, permissions)->id, true};
}

ItemPtr OfflineCache::create(Item& parent, const std::string& name, bool is_directory,
                             std::uint32_t permissions) {
  check_name(parent, name, is_directory);
  const auto removed = is_directory ? nullptr : tombstone_at(parent, name);
  auto changed = removed ? lineage_of(*removed) : std::vector<ItemPtr>();
  auto item = changed.emplace_back(catalog_.add(is_directory));
  try {
    // The blob comes first, or a create that fails for want of one would still reach the store.
    if (!is_directory) open_blob(blob_of(item->id));
  } catch (const Error&) {
    catalog_.erase(*item);
    throw;
  }
  commit_or_undo(changed, [&] {
    catalog_.link(*item, parent, name);
    item->size = 0;
    item->permissions = permissions & 0777U;
    item->used = item->modified = wall_clock();
    item->is_dirty = item->has_overwritten = !is_directory;
    item->is_listed = is_directory;
    item->is_rewriting = removed != nullptr;
    if (removed) supersede(*removed, item.get());
    touch_directory(parent);
  });
  // It was not in the store just now, so nothing is in it.
  if (link_.mode(Clock::now()) != LinkMode::disconnected) item->listed = Clock::now();
  changed_names(*item, Clock::now() + (is_directory ? Duration() : limits::send_delay));
  publish();
  return item;
}

ItemPtr OfflineCache::tombstone_at(const Item& directory, const std::string& name) const {
  auto found = directory.origin ? holder_of(join_path(directory.origin->path, name)) : nullptr;
  return found && !found->has_name() && !found->is_directory && !found->successor ? found : nullptr;
}

/// Some editors save by renaming the old file, writing a new one, and removing the old. Once the
/// store has refused the new one, a removal may be how the user makes room, and does not wait.
ItemPtr OfflineCache::successor_of_backup(const Item& item) const {
  const auto directory = item.renamed_from ? catalog_.get(item.renamed_from->first) : nullptr;
  if (!directory || !directory->children.contains(item.renamed_from->second)) return nullptr;
  auto found = directory->children.at(item.renamed_from->second);
  const bool is_new_version = found.get() != &item && !found->is_directory && found->is_unsent();
  return is_new_version && found->failures == 0 ? found : nullptr;
}

void OfflineCache::remove(Ino directory, const std::string& name,
                          std::optional<bool> is_directory) {
  auto lock = enter();
  const auto parent = directory_of(directory);
  const auto item = child(lock, parent, name);
  if (!item) refuse(ENOENT);
  if (is_directory.value_or(item->is_directory) != item->is_directory) {
    refuse(item->is_directory ? EISDIR : ENOTDIR);
  }
  if (item->origin) check_name(*parent, name, item->is_directory);
  item->is_directory ? freshen_listing(lock, item) : save_for_readers(lock, item);
  if (item->parent != parent.get() || item->name != name) {
    lock.unlock();
    return remove(directory, name, is_directory);
  }
  if (!item->children.empty()) refuse(ENOTEMPTY);
  const auto successor = item->is_directory ? nullptr : successor_of_backup(*item);
  const auto lineage = lineage_of(*item);
  commit_or_undo(lineage, [&] {
    catalog_.unlink(*item);
    // Unlike a save, a removal is of whatever was last listed.
    if (item->origin) item->origin->knowledge = Origin::Knowledge::unread;
    supersede(*item, successor.get());
    // Programs remove what a failed write has left. That must not cost the store its good copy.
    for (const auto& each : lineage) {
      if (item->is_incomplete()) each->is_cancelled.emplace(true);
    }
    touch_directory(*parent);
  });
  for (const auto& each : lineage) changed_names(*each, Clock::now() + limits::send_delay);
  publish();
}

void OfflineCache::rename(Ino directory, const std::string& name, Ino new_directory,
                          const std::string& new_name, bool replaces) {
  auto lock = enter();
  const auto parent = directory_of(directory);
  const auto new_parent = directory_of(new_directory);
  const auto item = child(lock, parent, name);
  if (!item) refuse(ENOENT);
  const auto replaced = child(lock, new_parent, new_name);
  if (replaced && !replaces) refuse(EEXIST);
  if (replaced == item) return;
  if (replaced && replaced->is_directory != item->is_directory) {
    refuse(item->is_directory ? ENOTDIR : EISDIR);
  }
  if (item->origin) check_name(*parent, name, item->is_directory);
  check_name(*new_parent, new_name, item->is_directory);
  if (replaced)
    item->is_directory ? freshen_listing(lock, replaced) : save_for_readers(lock, replaced);
  // As ext4 does: a power cut must not leave an empty file to be sent in place of a good one.
  const bool supersedes =
      replaced ? has_stored_version(*replaced) : tombstone_at(*new_parent, new_name) != nullptr;
  if (supersedes && item->is_dirty && !item->is_flushed) {
    const Unlocked unlocked(lock);
    FrozenBlob(blob_of(item->id)).make_durable();
  }
  const auto taken = new_parent->children.find(new_name);
  if (item->parent != parent.get() || item->name != name || !new_parent->has_name() ||
      (taken != new_parent->children.end() ? taken->second : nullptr) != replaced) {
    lock.unlock();
    return rename(directory, name, new_directory, new_name, replaces);
  }
  if (is_at_or_below(new_parent->path(), item->path())) refuse(EINVAL);
  if (replaced && !replaced->children.empty()) refuse(ENOTEMPTY);
  relink(item, *new_parent, new_name, replaced);
}

void OfflineCache::relink(const ItemPtr& item, Item& new_parent, const std::string& new_name,
                          const ItemPtr& replaced) {
  auto& parent = *item->parent;
  const auto name = item->name;
  const auto old = replaced || item->is_directory ? replaced : tombstone_at(new_parent, new_name);
  auto changed = old ? lineage_of(*old) : std::vector<ItemPtr>();
  changed.push_back(item);
  commit_or_undo(changed, [&] {
    if (replaced) {
      item->is_pinned |= replaced->is_pinned;
      catalog_.unlink(*replaced);
    }
    if (old && !old->is_directory) supersede(*old, item.get());
    catalog_.link(*item, new_parent, new_name);
    touch_directory(parent);
    touch_directory(new_parent);
  });
  item->renamed_from = {parent.id, name};
  item->moves_by_entries = false;
  const auto due = Clock::now() + (is_part_name(name) ? Duration() : limits::send_delay);
  for (const auto& each : changed) changed_names(*each, due);
  publish();
}

/// A file that is open goes on working, though the store will soon have it no more.
void OfflineCache::save_for_readers(Lock& lock, const ItemPtr& item) {
  call_if_connected([&] {
    try {
      if (item->users > 0) fetch_whole(lock, item, [&] { return item->users == 0; });
    } catch (const Error& error) {
      if (error.os_error() == EINTR || error.code() == Errc::shut_down) throw;
    }
  });
}

void OfflineCache::changed_names(Item& item, Time due) {
  item.due = due;
  item.failure.reset();
  note(item);
  for (const auto& [name, child] : item.children) {
    if (child->is_directory || child->is_unsent()) changed_names(*child, due);
  }
  is_active_ = true;
  start_scheduler();
}

void OfflineCache::touch_directory(Item& directory) {
  directory.modified = wall_clock();
  catalog_.touch(directory);
}

void OfflineCache::set_attributes(Ino id, std::optional<std::uint32_t> permissions,
                                  std::optional<std::chrono::nanoseconds> modified) {
  const auto lock = enter();
  const auto item = item_of(id);
  if (connection_.store && connection_.store->features.read_only) refuse(EROFS);
  commit_or_undo({item}, [&] {
    item->permissions = permissions.value_or(item->permissions) & 0777U;
    item->modified = modified.value_or(item->modified);
    catalog_.touch(*item);
  });
}

void OfflineCache::sync_names() {
  auto lock = enter();
  commit();
  ++calls_;  // So the node's store stays open.
  const Finally counted([&] {
    if (--calls_ == 0 && is_stopping_) changed_.notify_all();
  });
  const Unlocked unlocked(lock);
  sync_directory(directory_);
  catalog_.sync();
}

std::size_t OfflineCache::discard(const std::string& top) {
  auto lock = enter();
  std::vector<ItemPtr> items;
  wait(lock, [&] {
    items = unsent_below(top);
    return std::ranges::none_of(items, &Item::is_busy);
  });
  for (const auto& item : items) {
    if (const auto* open = find_below(*item, [](const Item& each) { return each.writers > 0; });
        open != nullptr && is_at_or_below(item->path(), item->is_directory ? top : "")) {
      throw store_error(EBUSY, open->path() + " is open for writing");
    }
  }
  std::ranges::sort(items, std::greater(), [](const ItemPtr& item) { return item->path().size(); });
  for (const auto& item : items) {
    const auto is_kept_change = [&](const Item& each) {
      return &each != item.get() && (each.is_unsent() || !each.origin || each.writers > 0);
    };
    const bool is_above_top = item->is_directory && item->has_name() && item->path() != top &&
                              is_at_or_below(top, item->path());
    if (is_above_top || find_below(*item, is_kept_change) != nullptr) continue;
    keep_predecessors(*item);
    revert(*item);
  }
  changed_.notify_all();
  commit();
  return items.size();
}

}  // namespace ferry::detail
