#include "fsapi/backends/store/cache/namespace.hpp"

#include <cerrno>

#include "persistence/base/finally.hpp"
#include "persistence/base/parallel.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

constexpr std::size_t longest_name = 255;
/// A reader of what is not cached needs the version that the store has now.
constexpr std::chrono::seconds uncached_freshness{2};
/// One listing answers for many names, but is not worth it for few, nor if it is long.
constexpr std::uint32_t misses_before_listing = 3;
constexpr std::size_t relisted_for_a_name = 2000;
constexpr std::size_t relisted_for_an_open = 200;
constexpr std::size_t remembered_absences = 256;

bool is_within(Time time, Duration age) { return Clock::now() - time < age; }

Presence presence_of(const Item& item) {
  if (item.is_unsent()) return Presence::unsent;
  if (item.is_directory ? item.is_listed : item.is_whole()) {
    return item.is_under_pin() ? Presence::pinned : Presence::cached;
  }
  return item.cached.empty() ? Presence::remote : Presence::partial;
}

ItemStatus status_of(const Item& item) {
  return {.id = item.id,
          .parent = item.id == root_ino ? root_ino : item.parent_id,
          .name = item.name,
          .is_directory = item.is_directory,
          .size = item.size.value_or(0),
          .modified = item.modified,
          .permissions = item.permissions,
          .generation = item.generation,
          .presence = presence_of(item),
          .has_writers = item.writers > 0,
          .type = item.mode() & S_IFMT};
}

bool leads_to_pin(const Item& item) {
  return item.is_pinned || std::ranges::any_of(item.children, [](const auto& entry) {
           return leads_to_pin(*entry.second);
         });
}

bool has_pinned_file(const Item& directory) {
  return std::ranges::any_of(directory.children, [](const auto& entry) {
    return entry.second->is_pinned && !entry.second->is_directory;
  });
}

}  // namespace

Namespace::Namespace(CacheMonitor& monitor, JobGroup& jobs, Catalog& catalog,
                     const Origins& origins, CacheStorage& storage, StoreLink& link, Merger& merger,
                     Uploader& uploader)
    : monitor_(monitor),
      jobs_(jobs),
      catalog_(catalog),
      origins_(origins),
      storage_(storage),
      link_(link),
      merger_(merger),
      uploader_(uploader) {}

void Namespace::reach(CacheLock& lock, const std::string& path) {
  if (catalog_.head.was_reached || link_.chosen_mode() == LinkMode::disconnected) return;
  if (path.empty()) {
    relist(lock, catalog_.root());
  } else {
    look_up_path(lock, catalog_.root(), path);
  }
  storage_.notify_and_try_commit();
}

void Namespace::expire() {
  link_.reset();
  for (const auto& [id, item] : catalog_.items()) {
    item->checked = item->verified = item->listed = long_ago;
    item->absent.clear();
  }
}

Ino Namespace::find(CacheLock& lock, Ino directory, const std::string& name) {
  const auto parent = catalog_.directory_of(directory);
  auto found = child(lock, parent, name);
  // A file's users keep their version, so a newer one is another item, which an open must start
  // from.
  if (found && !found->is_directory && !found->is_idle()) {
    validate(lock, found, freshness_to_read(*found));
    found = parent->child(name);
  }
  return found ? found->id : 0;
}

ItemStatus Namespace::status(CacheLock& lock, Ino id) {
  const auto item = catalog_.item_of(id);
  if (!item->size)
    link_.if_connected([&]() FERRY_REQUIRES(cache_mutex) { learn_size(lock, item); });
  return status_of(*item);
}

std::vector<ItemStatus> Namespace::list(CacheLock& lock, Ino directory, bool wants_sizes) {
  const auto listed = catalog_.directory_of(directory);
  // On the way to a pin, the names that lead there are shown.
  const bool is_partial = link_.connection().offline_use == OfflineUse::pinned &&
                          !listed->is_under_pin() && !link_.is_worth_a_call();
  if (!is_partial) freshen_listing(lock, listed);
  if (!listed->has_name()) refuse(ENOENT);
  std::vector<ItemPtr> sizeless;
  for (const auto& [name, item] : listed->children) {
    if (wants_sizes && !item->is_directory && !item->size) sizeless.push_back(item);
  }
  if (!sizeless.empty()) {
    const auto at_once = link_.transfer_limit();
    const Unlocked unlocked(lock);
    in_parallel(sizeless.size(), at_once, [&](std::size_t each) {
      CacheLock own(monitor_);
      link_.if_connected([&]() FERRY_REQUIRES(cache_mutex) { learn_size(own, sizeless[each]); });
    });
  }
  std::vector<ItemStatus> entries;
  entries.reserve(listed->children.size());
  for (const auto& [name, item] : listed->children) {
    if (!is_partial || may_answer(*listed, item.get())) entries.push_back(status_of(*item));
  }
  return entries;
}

ItemPtr Namespace::resolve(CacheLock& lock, const std::string& path) {
  auto item = catalog_.root();
  for (std::size_t at = 0; at < path.size();) {
    if (!item->is_directory) refuse(ENOTDIR);
    const auto end = std::min(path.find('/', at), path.size());
    const auto name = path.substr(at, end - at);
    auto next = item->child(name);
    if (end < path.size() && !next && !item->is_listed && item->origin) {
      link_.if_connected(
          [&]() FERRY_REQUIRES(cache_mutex) { look_up_path(lock, item, path.substr(at)); });
      next = item->child(name);
    } else if (end == path.size() || !next || !next->is_directory) {
      next = child(lock, item, name);
    }
    if (!link_.is_worth_a_call() && !may_answer(*item, next.get()))
      throw store_error(EHOSTUNREACH, not_cached(link_.offline()));
    if (!next && !item->is_listed && link_.mode() == LinkMode::disconnected) {
      throw Error(Errc::unreachable, not_cached(link_.offline()), ENOENT);
    }
    if (!next) refuse(ENOENT);
    item = next;
    at = end + 1;
  }
  return item;
}

/// One request for a whole path. The upper directories of a server may not even be its user's.
void Namespace::look_up_path(CacheLock& lock, const ItemPtr& directory, const std::string& path) {
  const auto stat = stat_in(lock, *directory, path);
  if (!stat || !stat->info) return;
  const EntryInfo passed{{.is_directory = true, .modified = stat->info->modified}};
  auto item = directory;
  for (std::size_t at = 0; at < path.size() && item && item->is_directory && item->origin;) {
    const auto end = std::min(path.find('/', at), path.size());
    const auto name = path.substr(at, end - at);
    merger_.merge(*item, name, end == path.size() ? &*stat->info : &passed, stat->as_of);
    item = item->child(name);
    if (item && !item->is_in_place()) break;
    at = end + 1;
  }
  storage_.notify_and_try_commit();
}

ItemPtr Namespace::child(CacheLock& lock, const ItemPtr& directory, const std::string& name) {
  auto found = look_up(lock, directory, name);
  if (link_.connection().offline_use == OfflineUse::cached || is_part_name(name)) return found;
  if (may_answer(*directory, found.get()) || (!link_.problem() && !link_.is_unreachable()))
    return found;
  throw store_error(EHOSTUNREACH, not_cached(link_.offline()));
}

bool Namespace::may_answer(const Item& directory, const Item* found) const {
  const auto use = link_.connection().offline_use;
  if (use == OfflineUse::cached) return true;
  if (use == OfflineUse::known || directory.is_under_pin())
    return found != nullptr || directory.is_listed;
  // An editor saves a pinned file by way of other names beside it.
  if (found == nullptr || found->is_unsent()) {
    if (has_pinned_file(directory)) return true;
  }
  return found != nullptr && leads_to_pin(*found);
}

ItemPtr Namespace::look_up(CacheLock& lock, const ItemPtr& directory, const std::string& name) {
  if (name.size() > longest_name) refuse(ENAMETOOLONG);
  const auto& settings = link_.settings();
  auto found = directory->child(name);
  const bool is_listable = !may_be_hidden(name);
  bool is_fresh = false;
  if (found) {
    const auto oldest =
        found->is_directory ? settings.directory_freshness : settings.file_freshness;
    is_fresh = !found->is_in_place() || found->is_dirty || is_within(found->checked, oldest);
  } else {
    const auto absent = directory->absent.find(name);
    const auto last_missed =
        std::max(is_listable ? directory->listed : long_ago,
                 absent != directory->absent.end() ? absent->second : long_ago);
    is_fresh = is_part_name(name) || name.starts_with(reserved_prefix) ||
               is_within(last_missed, settings.directory_freshness);
  }
  if (is_fresh || !directory->has_name() || !directory->origin) return found;
  const bool lists = !directory->is_unlistable &&
                     (directory->is_listed ? directory->children.size() <= relisted_for_a_name
                                           : ++directory->misses > misses_before_listing);
  link_.if_connected([&]() FERRY_REQUIRES(cache_mutex) {
    try {
      if (lists && is_listable) return relist(lock, directory);
    } catch (const Error& error) {
      if (error.code() == Errc::unreachable || error.os_error() == EINTR) throw;
      directory->is_unlistable = true;
    }
    restat(lock, directory, name, Occasion::lookup);
  });
  return directory->child(name);
}

void Namespace::freshen_listing(CacheLock& lock, const ItemPtr& directory) {
  if (!directory->has_name() || !directory->origin) return;
  if (is_within(directory->listed, link_.settings().directory_freshness)) return;
  if (directory->is_listed)
    return link_.if_connected([&]() FERRY_REQUIRES(cache_mutex) { relist(lock, directory); });
  try {
    relist(lock, directory);
  } catch (const Error& error) {
    if (error.code() != Errc::unreachable || !catalog_.head.was_reached) throw;
    throw Error(error.code(), not_cached(error), error.os_error());
  }
}

void Namespace::relist(CacheLock& lock, const ItemPtr& directory) {
  const auto before = directory->listed;
  monitor_.wait(lock, [&] { return !directory->is_listing; });
  if (directory->listed > before) return;
  directory->is_listing = true;
  const Finally done([&] {
    directory->is_listing = false;
    monitor_.notify();
  });
  std::map<std::string, EntryInfo> entries;
  bool is_gone = false;
  const auto as_of = ask_in(lock, *directory, [&](ObjectStore& store, const std::string& path) {
    entries.clear();
    is_gone = false;
    try {
      for (auto& info : entries_in(store, path)) entries.emplace(info.name, info);
    } catch (const Error& error) {
      if (error.os_error() != ENOENT && error.os_error() != ENOTDIR) throw;
      is_gone = true;
    }
  });
  if (!as_of) return;
  if (is_gone && directory->parent != nullptr && directory->is_in_place()) {
    merger_.merge(*directory->parent, std::string(directory->name), nullptr, *as_of);
    return storage_.notify_and_try_commit();
  }
  for (const auto& [name, item] : std::map(directory->children)) {
    if (!entries.contains(name) && !may_be_hidden(name))
      merger_.merge(*directory, name, nullptr, *as_of);
  }
  for (const auto& [name, info] : entries) {
    if (name.size() <= longest_name) merger_.merge(*directory, name, &info, *as_of);
  }
  if (!std::exchange(directory->is_listed, true)) catalog_.touch(*directory);
  directory->listed = *as_of;
  directory->absent.clear();
  storage_.notify_and_try_commit();
  for (const auto& [name, item] : std::map(directory->children)) {
    if (entries.contains(name) || !may_be_hidden(name)) continue;
    if (item->is_in_place()) restat(lock, directory, name, Occasion::lookup);
  }
}

void Namespace::validate(CacheLock& lock, const ItemPtr& item, Duration oldest) {
  const auto is_valid = [&] {
    return !item->is_in_place() || item->is_dirty || item->is_busy ||
           is_within(item->verified, oldest);
  };
  const auto can_relist = [&] {
    return item->is_in_place() && !item->is_whole() && !item->origin->version.empty() &&
           !monitor_.is_stopped() && item->parent->is_listed &&
           item->parent->children.size() <= relisted_for_an_open;
  };
  link_.if_connected([&]() FERRY_REQUIRES(cache_mutex) {
    const auto start = Clock::now();
    if (!is_valid() && can_relist()) relist(lock, item->parent->shared_from_this());
    if (!is_valid() && item->verified < start) {
      restat(lock, item->parent->shared_from_this(), leaf_of(item->path()), Occasion::open);
    }
    learn_size(lock, item);
  });
  // So that a program that reads one file after another does not have to wait for the next listing.
  const bool expires_soon =
      is_within(item->verified, oldest) && !is_within(item->verified, oldest / 2);
  if (expires_soon && can_relist()) relist_in_background(item->parent->shared_from_this());
}

void Namespace::relist_in_background(const ItemPtr& directory) {
  if (directory->is_listing || link_.mode() != LinkMode::strong ||
      background_listings_ >= limits::background_listings)
    return;
  ++background_listings_;
  jobs_.run([this, directory] {
    CacheLock lock(monitor_, CacheLock::even_if_stopped);
    try {
      relist(lock, directory);
    } catch (const Error&) {  // NOLINT(bugprone-empty-catch): the next open meets it too.
    }
    --background_listings_;
  });
}

Duration Namespace::freshness_to_read(const Item& item) const {
  const auto usual = link_.settings().file_freshness;
  return item.is_whole() ? usual : std::min<Duration>(usual, uncached_freshness);
}

void Namespace::switch_to_current_version(CacheLock& lock, const ItemPtr& item) {
  if (item->has_served || !item->is_in_place()) return;
  const auto directory = item->parent->shared_from_this();
  const auto name = item->name;
  const auto stat = stat_in(lock, *directory, name);
  if (stat && stat->info && !item->has_served && item->fetches.empty() &&
      directory->child(name) == item) {
    merger_.merge(*directory, name, &*stat->info, stat->as_of, Occasion::first_read);
  }
}

std::optional<Time> Namespace::ask_in(CacheLock& lock, const Item& directory,
                                      const RequestIn& request) {
  for (;;) {
    uploader_.await_moves(lock, directory);
    if (!directory.has_name() || !directory.origin) return std::nullopt;
    const auto path = directory.origin->path;
    const auto generation = directory.generation;
    const auto as_of = merger_.observe([&]() FERRY_REQUIRES(cache_mutex) {
      link_.call(lock, [&](ObjectStore& store) { request(store, path); });
    });
    if (directory.has_name() && directory.origin && directory.origin->path == path &&
        directory.generation == generation && !origins_.directory_moving_over(path)) {
      return as_of;
    }
  }
}

std::optional<Namespace::Stat> Namespace::stat_in(CacheLock& lock, const Item& directory,
                                                  const std::string& path) {
  std::optional<EntryInfo> info;
  const auto as_of = ask_in(lock, directory, [&](ObjectStore& store, const std::string& above) {
    info = entry_at(store, join_path(above, path));
  });
  if (!as_of) return std::nullopt;
  return Stat{*as_of, std::move(info)};
}

void Namespace::restat(CacheLock& lock, const ItemPtr& directory, const std::string& name,
                       Occasion occasion) {
  const auto stat = stat_in(lock, *directory, name);
  if (!stat) return;
  merger_.merge(*directory, name, stat->info ? &*stat->info : nullptr, stat->as_of, occasion);
  if (directory->absent.size() == remembered_absences) directory->absent.clear();
  if (!directory->children.contains(name)) directory->absent[name] = stat->as_of;
  storage_.notify_and_try_commit();
}

void Namespace::learn_size(CacheLock& lock, const ItemPtr& item) {
  if (item->is_directory || !item->origin || (item->size && !item->origin->version.empty())) return;
  if (item->is_in_place()) {
    return restat(lock, item->parent->shared_from_this(), leaf_of(item->path()), Occasion::open);
  }
  // The file has been renamed here, and the store still has it under the old name.
  monitor_.wait(lock, [&] { return !item->is_busy; });
  uploader_.await_moves(lock, *item);
  if (!item->origin || item->is_dirty) return;
  const auto path = item->origin->path;
  std::optional<EntryInfo> info;
  link_.call(lock, [&](ObjectStore& store) { info = entry_at(store, path); });
  if (!item->origin || item->origin->path != path) return learn_size(lock, item);
  if (!info || info->is_directory || item->is_busy || item->is_dirty) return;
  // A removal is of the version that was listed, and not of one that has come since.
  if (!item->has_name() && info->version != item->origin->version) return;
  item->size = info->size;
  catalog_.set_origin(*item, origin_of(path, *info));
  storage_.notify_and_try_commit();
}

bool Namespace::may_be_hidden(const std::string& name) const {
  return link_.features().may_hide_dot_names && name.starts_with('.');
}

}  // namespace ferry::detail
