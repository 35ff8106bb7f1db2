// Changes of names. They happen in the catalog, and reach the store later.
#include <cerrno>

#include "fsapi/remote/blob.hpp"
#include "fsapi/remote/hoard/hoard.hpp"
#include "persistence/system/file_io.hpp"
#include "persistence/system/finally.hpp"
#include "persistence/system/paths.hpp"

namespace ferry::detail {

ItemPtr Hoard::directory_of(Ino id) const {
  auto directory = item_of(id);
  if (!directory->is_directory) refuse(ENOTDIR);
  if (!directory->has_name()) refuse(ENOENT);
  return directory;
}

void Hoard::check_name(const Item& directory, const std::string& name, bool is_directory) const {
  if (!directory.has_name()) refuse(ENOENT);
  if (!connection_.store) throw offline();
  const auto path = join_path(directory.path(), name);
  if (path.size() >= PATH_MAX) refuse(ENAMETOOLONG);
  // The name that a part file will get is checked then, and may lead to another store.
  if (is_part_name(name) && !is_directory && !connection_.store->features.read_only) return;
  connection_.store->check_path(is_directory ? path + '/' : path);
}

Ino Hoard::make(Ino directory, const std::string& name, bool is_directory,
                std::uint32_t permissions) {
  auto lock = enter();
  const auto parent = directory_of(directory);
  if (child(lock, parent, name)) refuse(EEXIST);
  check_name(*parent, name, is_directory);
  const auto item = catalog_.add(is_directory);
  catalog_.link(*item, *parent, name);
  item->size = 0;
  item->permissions = permissions & 0777U;
  item->used = item->modified = wall_clock();
  item->is_dirty = !is_directory;
  item->is_listed = is_directory;
  // It was not in the store just now, so nothing is in it.
  if (link_.mode(Clock::now()) != LinkMode::disconnected) item->listed = Clock::now();
  touch_directory(*parent);
  changed_names(*item, Clock::now() + (is_directory ? Duration() : limits::send_delay));
  publish();
  return item->id;
}

void Hoard::remove(Ino directory, const std::string& name, std::optional<bool> is_directory) {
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
  catalog_.unlink(*item);
  // Unlike a save, a removal is of whatever was last listed.
  if (item->origin) item->origin->knowledge = Origin::Knowledge::unread;
  touch_directory(*parent);
  changed_names(*item, Clock::now() + limits::send_delay);
  publish();
}

void Hoard::rename(Ino directory, const std::string& name, Ino new_directory,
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
  if (item->is_directory) list_all_below(lock, item);
  // As ext4 does: a power cut must not leave an empty file to be sent in place of a good one.
  if (replaced && replaced->origin && item->is_dirty && !item->is_flushed) {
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
  const auto due = Clock::now() + (is_part_name(name) ? Duration() : limits::send_delay);
  if (replaced) {
    item->is_pinned |= replaced->is_pinned;
    catalog_.unlink(*replaced);
  }
  catalog_.link(*item, *new_parent, new_name);
  touch_directory(*parent);
  touch_directory(*new_parent);
  changed_names(*item, due);
  if (replaced) changed_names(*replaced, due);
  publish();
}

/// A file that is open goes on working, though the store will soon have it no more.
void Hoard::save_for_readers(Lock& lock, const ItemPtr& item) {
  call_if_connected([&] {
    try {
      if (item->users > 0) fetch_whole(lock, item, [&] { return item->users == 0; });
    } catch (const Error& error) {
      if (error.os_error() == EINTR || error.code() == Errc::shut_down) throw;
    }
  });
}

/// Stores rename only files, so each in the tree must be known.
void Hoard::list_all_below(Lock& lock, const ItemPtr& top) {
  std::size_t count = 0;
  for (std::vector<ItemPtr> left{top}; !left.empty();) {
    const auto directory = left.back();
    left.pop_back();
    freshen_listing(lock, directory);
    count += directory->children.size();
    if (count > limits::renamed_entries) {
      throw Error(Errc::limit, "the directory has too much in it to rename (move it in parts)",
                  EXDEV);
    }
    for (const auto& [name, item] : directory->children) {
      if (item->is_directory) left.push_back(item);
    }
  }
}

void Hoard::changed_names(Item& item, Time due) {
  item.due = due;
  item.failure.reset();
  note(item);
  for (const auto& [name, child] : item.children) changed_names(*child, due);
  is_active_ = true;
  start_scheduler();
}

void Hoard::touch_directory(Item& directory) {
  directory.modified = wall_clock();
  catalog_.touch(directory);
}

void Hoard::set_attributes(Ino id, std::optional<std::uint32_t> permissions,
                           std::optional<std::chrono::nanoseconds> modified) {
  const auto lock = enter();
  const auto item = item_of(id);
  if (connection_.store && connection_.store->features.read_only) refuse(EROFS);
  item->permissions = permissions.value_or(item->permissions) & 0777U;
  item->modified = modified.value_or(item->modified);
  catalog_.touch(*item);
  catalog_.commit();
}

void Hoard::sync_names() {
  auto lock = enter();
  catalog_.commit();
  ++calls_;  // So the node's store stays open.
  const Finally counted([&] {
    if (--calls_ == 0 && is_stopping_) changed_.notify_all();
  });
  const Unlocked unlocked(lock);
  sync_directory(directory_);
  catalog_.sync();
}

std::size_t Hoard::discard(const std::string& top) {
  auto lock = enter();
  std::vector<ItemPtr> items;
  wait(lock, [&] {
    items = unsent_below(top);
    return std::ranges::none_of(items, &Item::is_busy);
  });
  for (const auto& item : items) {
    if (item->writers > 0) throw store_error(EBUSY, item->path() + " is open for writing");
  }
  std::ranges::sort(items, std::greater(), [](const ItemPtr& item) { return item->path().size(); });
  for (const auto& item : items) {
    if (!item->children.empty() ||
        (item->has_name() && item->path().size() < top.size() && item->is_directory))
      continue;
    // The next listing brings back what the store has.
    for (const auto& path : {item->path(), item->origin ? item->origin->path : ""}) {
      if (const auto above = catalog_.at(parent_of(path)))
        above->listed = long_ago, above->absent = {};
    }
    std::erase_if(claims_, [&](const auto& claim) { return claim.second == item; });
    item->attempt.reset();
    catalog_.set_origin(*item, std::nullopt);
    catalog_.unlink(*item);
    note(*item);
  }
  publish();
  return items.size();
}

}  // namespace ferry::detail
