#include "fsapi/backends/store/cache/namespace_editor.hpp"

#include <cerrno>

#include "fsapi/backends/store/blob.hpp"
#include "persistence/base/file_io.hpp"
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

NamespaceEditor::NamespaceEditor(CacheMonitor& monitor, Catalog& catalog, UploadQueue& queue,
                                 Origins& origins, LocalChanges& changes, CacheStorage& storage,
                                 StoreLink& link, Namespace& names, Downloader& downloader)
    : monitor_(monitor),
      catalog_(catalog),
      queue_(queue),
      origins_(origins),
      changes_(changes),
      storage_(storage),
      link_(link),
      names_(names),
      downloader_(downloader) {}

Ino NamespaceEditor::make(CacheLock& lock, Ino directory, const std::string& name,
                          std::uint32_t mode, const std::string& target) {
  if (!S_ISDIR(mode) && !S_ISREG(mode) && !link_.is_posix_store()) refuse(EPERM);
  const auto parent = catalog_.directory_of(directory);
  if (names_.child(lock, parent, name)) refuse(EEXIST);
  return create(*parent, name, mode, target);
}

std::pair<Ino, bool> NamespaceEditor::find_or_make(CacheLock& lock, Ino directory,
                                                   const std::string& name,
                                                   std::uint32_t permissions) {
  if (const auto found = names_.find(lock, directory, name)) return {found, false};
  return {create(*catalog_.directory_of(directory), name, S_IFREG | permissions, {}), true};
}

Ino NamespaceEditor::create(Item& parent, const std::string& name, std::uint32_t mode,
                            const std::string& target) {
  const bool is_directory = S_ISDIR(mode);
  monitor_.throw_if_stopped();
  link_.check_name(parent, name, is_directory);
  const auto item = catalog_.add(is_directory);
  try {
    // The blob comes first, or a create that fails for want of one would still reach the store.
    if (!is_directory) write_fully(open_blob(storage_.blob_of(item->id)), 0, target);
  } catch (const Error&) {
    catalog_.erase(*item);
    throw;
  }
  item->set_mode(mode);
  item->size = target.size();
  changes_.create(item, parent, name, mode, Instant::now());
  // The store did not have the name just now, so it has nothing below the name either.
  if (link_.mode() != LinkMode::disconnected) item->listed = Clock::now();
  end_change();
  return item->id;
}

void NamespaceEditor::remove(CacheLock& lock, Ino directory, const std::string& name,
                             std::optional<bool> is_directory) {
  const auto parent = catalog_.directory_of(directory);
  const auto item = names_.child(lock, parent, name);
  if (!item) refuse(ENOENT);
  if (is_directory.value_or(item->is_directory) != item->is_directory) {
    refuse(item->is_directory ? EISDIR : ENOTDIR);
  }
  if (item->origin) link_.check_name(*parent, name, item->is_directory);
  prepare_to_unlink(lock, item);
  // The name may have changed hands while the lock was free.
  if (parent->child(name) != item) return remove(lock, directory, name, is_directory);
  if (!item->children.empty()) refuse(ENOTEMPTY);
  changes_.remove(*item, Instant::now());
  end_change();
}

void NamespaceEditor::rename(CacheLock& lock, Ino directory, const std::string& name,
                             Ino new_directory, const std::string& new_name, bool replaces) {
  const auto parent = catalog_.directory_of(directory);
  const auto new_parent = catalog_.directory_of(new_directory);
  const auto item = names_.child(lock, parent, name);
  if (!item) refuse(ENOENT);
  const auto replaced = names_.child(lock, new_parent, new_name);
  if (replaced && !replaces) refuse(EEXIST);
  if (replaced == item) return;
  if (replaced && replaced->is_directory != item->is_directory) {
    refuse(item->is_directory ? ENOTDIR : EISDIR);
  }
  if (item->origin) link_.check_name(*parent, name, item->is_directory);
  link_.check_name(*new_parent, new_name, item->is_directory);
  if (replaced) prepare_to_unlink(lock, replaced);
  // As ext4 does: a power cut must not leave an empty file to be sent in place of a good one.
  const bool supersedes = replaced ? origins_.has_stored_version(*replaced)
                                   : origins_.tombstone_at(*new_parent, new_name) != nullptr;
  if (supersedes && item->is_dirty && !item->is_flushed) {
    const Unlocked unlocked(lock);
    FrozenBlob(storage_.blob_of(item->id)).make_durable();
  }
  // Either name may have changed hands while the lock was free.
  if (parent->child(name) != item || !new_parent->has_name() ||
      new_parent->child(new_name) != replaced) {
    return rename(lock, directory, name, new_directory, new_name, replaces);
  }
  if (is_at_or_below(new_parent->path(), item->path())) refuse(EINVAL);
  if (replaced && !replaced->children.empty()) refuse(ENOTEMPTY);
  changes_.rename(item, *new_parent, new_name, Instant::now());
  end_change();
  if (!item->is_directory) return;
  for (const auto* watcher : move_watchers_) (*watcher)(item->id, item->path());
}

void NamespaceEditor::prepare_to_unlink(CacheLock& lock, const ItemPtr& item) {
  if (item->is_directory) return names_.freshen_listing(lock, item);
  link_.if_connected([&]() FERRY_REQUIRES(cache_mutex) {
    try {
      downloader_.fetch_whole_while_open(lock, item);
    } catch (const Error& error) {
      if (error.os_error() == EINTR || error.code() == Errc::shut_down) throw;
    }
  });
}

void NamespaceEditor::end_change() {
  link_.activate();
  storage_.notify_and_try_commit();
}

void NamespaceEditor::set_attributes(Ino id, std::optional<std::uint32_t> permissions,
                                     std::optional<std::chrono::nanoseconds> modified) {
  const auto item = catalog_.item_of(id);
  if (link_.features().read_only) refuse(EROFS);
  changes_.set_attributes(item, permissions, modified, Instant::now());
  if (item->is_unsent()) link_.activate();
}

std::size_t NamespaceEditor::discard(CacheLock& lock, const std::string& top) {
  std::vector<ItemPtr> items;
  monitor_.wait(lock, [&]() FERRY_REQUIRES(cache_mutex) {
    items = queue_.unsent_below(top);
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
    origins_.keep_predecessors(*item, Clock::now());
    origins_.revert(*item);
  }
  monitor_.notify();
  storage_.commit();
  return items.size();
}

}  // namespace ferry::detail
