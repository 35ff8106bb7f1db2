// When an OfflineCache asks its store about names, and when the cache answers.
#include <cerrno>

#include "fsapi/backends/store/cache/offline_cache.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

constexpr std::size_t longest_name = 255;
/// A reader of what is not here needs the version that the store has now.
constexpr std::chrono::seconds uncached_freshness{2};
/// One listing answers for many names, but is not worth it for few, nor if it is long.
constexpr std::uint32_t misses_before_listing = 3;
constexpr std::size_t relisted_for_a_name = 2000;
constexpr std::size_t relisted_for_an_open = 200;
constexpr std::size_t remembered_absences = 256;

bool is_within(Time time, Duration age) { return Clock::now() - time < age; }

/// Whether a listing proves nothing about `name`, so that the store must be asked for it by name.
bool may_be_hidden(const StorePtr& store, const std::string& name) {
  return store && store->features.may_hide_dot_names && name.starts_with('.');
}

ItemPtr known_child(const Item& directory, const std::string& name) {
  const auto found = directory.children.find(name);
  return found != directory.children.end() ? found->second : nullptr;
}

}  // namespace

void OfflineCache::reach(const std::string& path) {
  auto lock = enter();
  if (catalog_.head.was_reached || link_.chosen == LinkMode::disconnected) return;
  path.empty() ? relist(lock, catalog_.root()) : leap(lock, catalog_.root(), path);
  publish();
}

Ino OfflineCache::resolve(const std::string& path) {
  auto lock = enter();
  return walk(lock, path)->id;
}

ItemPtr OfflineCache::walk(Lock& lock, const std::string& path) {
  auto item = catalog_.root();
  for (std::size_t at = 0; at < path.size();) {
    if (!item->is_directory) refuse(ENOTDIR);
    const auto end = std::min(path.find('/', at), path.size());
    const auto name = path.substr(at, end - at);
    auto next = known_child(*item, name);
    if (end < path.size() && !next && !item->is_listed && item->origin) {
      call_if_connected([&] { leap(lock, item, path.substr(at)); });
      next = known_child(*item, name);
    } else if (end == path.size() || !next || !next->is_directory) {
      next = child(lock, item, name);
    }
    if (!next && !item->is_listed && link_.mode(Clock::now()) == LinkMode::disconnected) {
      throw Error(Errc::unreachable, std::string("it is not cached, and ") + offline().what(),
                  ENOENT);
    }
    if (!next) refuse(ENOENT);
    item = next;
    at = end + 1;
  }
  return item;
}

/// One request for a whole path. The upper directories of a server may not even be its user's.
void OfflineCache::leap(Lock& lock, const ItemPtr& directory, const std::string& rest) {
  std::optional<ObjectInfo> info;
  const auto as_of = observe_in(lock, *directory, [&](ObjectStore& store, const auto& path) {
    info = store.stat(join_path(path, rest));
  });
  if (!as_of || !info) return;
  const ObjectInfo passed{.is_directory = true, .modified = info->modified};
  auto item = directory;
  for (std::size_t at = 0; at < rest.size() && item && item->is_directory && item->origin;) {
    const auto end = std::min(rest.find('/', at), rest.size());
    const auto name = rest.substr(at, end - at);
    merge(*item, name, end == rest.size() ? &*info : &passed, *as_of);
    item = known_child(*item, name);
    if (item && !item->is_in_place()) break;
    at = end + 1;
  }
  publish();
}

Ino OfflineCache::find(Ino directory, const std::string& name) {
  auto lock = enter();
  const auto parent = directory_of(directory);
  auto found = child(lock, parent, name);
  // Its users keep their version, so a newer one is another item, which an open must start from.
  if (found && !found->is_directory && !found->is_idle()) {
    validate(lock, found, freshness_to_read(*found));
    found = known_child(*parent, name);
  }
  return found ? found->id : 0;
}

Duration OfflineCache::freshness_to_read(const Item& item) const {
  const auto usual = connection_.settings.file_freshness;
  return item.is_whole() ? usual : std::min<Duration>(usual, uncached_freshness);
}

ItemPtr OfflineCache::child(Lock& lock, const ItemPtr& directory, const std::string& name) {
  if (name.size() > longest_name) refuse(ENAMETOOLONG);
  const auto& settings = connection_.settings;
  auto found = known_child(*directory, name);
  const auto absent = directory->absent.find(name);
  const bool is_listable = !may_be_hidden(connection_.store, name);
  const auto listed = is_listable ? directory->listed : long_ago;
  const bool is_fresh =
      found ? !found->is_in_place() || found->is_dirty ||
                  is_within(found->checked, found->is_directory ? settings.directory_freshness
                                                                : settings.file_freshness)
            : is_part_name(name) || name.starts_with(reserved_prefix) ||
                  is_within(
                      absent != directory->absent.end() ? std::max(absent->second, listed) : listed,
                      settings.directory_freshness);
  if (is_fresh || !directory->has_name() || !directory->origin) return found;
  const bool lists = !directory->is_unlistable &&
                     (directory->is_listed ? directory->children.size() <= relisted_for_a_name
                                           : ++directory->misses > misses_before_listing);
  call_if_connected([&] {
    try {
      if (lists && is_listable) return relist(lock, directory);
    } catch (const Error& error) {
      if (error.code() == Errc::unreachable || error.os_error() == EINTR) throw;
      directory->is_unlistable = true;
    }
    restat(lock, directory, name, Occasion::look);
  });
  return known_child(*directory, name);
}

void OfflineCache::freshen_listing(Lock& lock, const ItemPtr& directory) {
  if (!directory->has_name() || !directory->origin) return;
  if (is_within(directory->listed, connection_.settings.directory_freshness)) return;
  if (directory->is_listed) return void(call_if_connected([&] { relist(lock, directory); }));
  try {
    relist(lock, directory);
  } catch (const Error& error) {
    throw error.code() == Errc::unreachable && catalog_.head.was_reached
        ? Error(error.code(), std::string("it is not cached, and ") + error.what(),
                error.os_error())
        : error;
  }
}

void OfflineCache::relist(Lock& lock, const ItemPtr& directory) {
  const auto before = directory->listed;
  wait(lock, [&] { return !directory->is_listing; });
  if (directory->listed > before) return;
  directory->is_listing = true;
  const Finally done([&] {
    directory->is_listing = false;
    changed_.notify_all();
  });
  std::map<std::string, ObjectInfo> entries;
  bool is_gone = false;
  const auto observed = observe_in(lock, *directory, [&](ObjectStore& store, const auto& path) {
    entries.clear();
    is_gone = false;
    try {
      for (auto& info : store.query(path, "")) entries.emplace(info.name, info);
    } catch (const Error& error) {
      if (error.os_error() != ENOENT && error.os_error() != ENOTDIR) throw;
      is_gone = true;
    }
  });
  if (!observed) return;
  const auto as_of = *observed;
  if (is_gone && directory->parent != nullptr && directory->is_in_place()) {
    merge(*directory->parent, std::string(directory->name), nullptr, as_of);
    return publish();
  }
  for (const auto& [name, item] : std::map(directory->children)) {
    if (entries.contains(name) || may_be_hidden(connection_.store, name)) continue;
    merge(*directory, name, nullptr, as_of);
  }
  for (const auto& [name, info] : entries) {
    if (name.size() <= longest_name) merge(*directory, name, &info, as_of);
  }
  if (!std::exchange(directory->is_listed, true)) catalog_.touch(*directory);
  directory->listed = as_of;
  directory->absent.clear();
  publish();
  for (const auto& [name, item] : std::map(directory->children)) {
    if (entries.contains(name) || !may_be_hidden(connection_.store, name)) continue;
    if (item->is_in_place()) restat(lock, directory, name, Occasion::look);
  }
}

void OfflineCache::restat(Lock& lock, const ItemPtr& directory, const std::string& name,
                          Occasion occasion) {
  std::optional<ObjectInfo> info;
  const auto as_of = observe_in(lock, *directory, [&](ObjectStore& store, const auto& path) {
    info = store.stat(join_path(path, name));
  });
  if (!as_of) return;
  merge(*directory, name, info ? &*info : nullptr, *as_of, occasion);
  if (directory->absent.size() == remembered_absences) directory->absent.clear();
  if (!directory->children.contains(name)) directory->absent[name] = *as_of;
  publish();
}

void OfflineCache::learn_size(Lock& lock, const ItemPtr& item) {
  if (item->is_directory || !item->origin || (item->size && !item->origin->version.empty())) return;
  if (item->is_in_place()) {
    return restat(lock, item->parent->shared_from_this(), leaf_of(item->path()), Occasion::open);
  }
  // It has been renamed here, and the store still has it under the old name.
  wait(lock, [&] { return !item->is_busy; });
  await_moves(lock, *item);
  if (!item->origin || item->is_dirty) return;
  const auto path = item->origin->path;
  std::optional<ObjectInfo> info;
  call(lock, [&](ObjectStore& store) { info = store.stat(path); });
  if (!item->origin || item->origin->path != path) return learn_size(lock, item);
  if (!info || info->is_directory || item->is_busy || item->is_dirty) return;
  // A removal is of the version that was listed, and not of one that has come since.
  if (!item->has_name() && info->version != item->origin->version) return;
  item->size = info->size;
  catalog_.set_origin(*item, origin_of(path, *info));
  publish();
}

void OfflineCache::validate(Lock& lock, const ItemPtr& item, Duration oldest) {
  const auto is_valid = [&] {
    return !item->is_in_place() || item->is_dirty || item->is_busy ||
           is_within(item->verified, oldest);
  };
  const auto can_relist = [&] {
    return item->is_in_place() && !item->is_whole() && !item->origin->version.empty() &&
           !is_stopping_ && item->parent->is_listed &&
           item->parent->children.size() <= relisted_for_an_open;
  };
  call_if_connected([&] {
    const auto start = Clock::now();
    if (!is_valid() && can_relist()) relist(lock, item->parent->shared_from_this());
    if (!is_valid() && item->verified < start) {
      restat(lock, item->parent->shared_from_this(), leaf_of(item->path()), Occasion::open);
    }
    learn_size(lock, item);
  });
  // So that a program that reads one file after another does not have to wait for it.
  if (is_within(item->verified, oldest) && can_relist() && !is_within(item->verified, oldest / 2) &&
      !item->parent->is_listing && link_.mode(Clock::now()) == LinkMode::strong &&
      background_listings_ < limits::background_listings) {
    ++background_listings_;
    threads_.run([this, directory = item->parent->shared_from_this()] {
      Lock own(space_->mutex);
      try {
        relist(own, directory);
      } catch (const Error&) {  // NOLINT(bugprone-empty-catch): the next open meets it too.
      }
      --background_listings_;
    });
  }
}

ItemStatus OfflineCache::status(Ino id) {
  auto lock = enter();
  const auto item = item_of(id);
  if (!item->size) call_if_connected([&] { learn_size(lock, item); });
  return status_of(*item);
}

std::vector<ItemStatus> OfflineCache::list(Ino directory, bool wants_sizes) {
  auto lock = enter();
  const auto listed = directory_of(directory);
  freshen_listing(lock, listed);
  if (!listed->has_name()) refuse(ENOENT);
  std::vector<ItemPtr> sizeless;
  for (const auto& [name, item] : listed->children) {
    if (wants_sizes && !item->is_directory && !item->size) sizeless.push_back(item);
  }
  if (!sizeless.empty()) {
    const Unlocked unlocked(lock);
    in_parallel(sizeless.size(), features().transfers, [&](std::size_t each) {
      auto own = enter();
      call_if_connected([&] { learn_size(own, sizeless[each]); });
    });
  }
  std::vector<ItemStatus> entries;
  entries.reserve(listed->children.size());
  for (const auto& [name, item] : listed->children) entries.push_back(status_of(*item));
  return entries;
}

ItemStatus OfflineCache::status_of(const Item& item) {
  const bool is_here = item.is_directory ? item.is_listed : item.is_whole();
  const auto presence = item.is_unsent() ? Presence::unsent
                        : is_here        ? item.is_hoarded() ? Presence::pinned : Presence::cached
                        : item.cached.empty() ? Presence::remote
                                              : Presence::partial;
  return {item.id,
          item.id == root_ino ? root_ino : item.parent_id,
          item.name,
          item.is_directory,
          item.size.value_or(0),
          item.modified,
          item.permissions,
          item.generation,
          presence,
          item.writers > 0};
}

}  // namespace ferry::detail
