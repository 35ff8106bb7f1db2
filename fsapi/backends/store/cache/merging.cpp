// How what the store says gets into the catalog, without harm to what has changed here.
#include <cerrno>

#include "fsapi/backends/store/cache/offline_cache.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {

Time OfflineCache::observe(Lock& lock, const std::function<void(ObjectStore&)>& request) {
  if (observations_++ == 0) changed_in_store_.clear();
  const Finally counted([&] { --observations_; });
  const auto start = Clock::now();
  call(lock, request);
  return start;
}

std::optional<Time> OfflineCache::observe_in(
    Lock& lock, const Item& directory,
    const std::function<void(ObjectStore&, const std::string& path)>& request) {
  for (;;) {
    await_moves(lock, directory);
    if (!directory.has_name() || !directory.origin) return std::nullopt;
    const auto path = directory.origin->path;
    const auto generation = directory.generation;
    const auto as_of = observe(lock, [&](ObjectStore& store) { request(store, path); });
    if (directory.has_name() && directory.origin && directory.origin->path == path &&
        directory.generation == generation && !directory_moving_over(path)) {
      return as_of;
    }
  }
}

void OfflineCache::merge(Item& directory, const std::string& name, const ObjectInfo* info,
                         Time as_of, Occasion occasion) {
  // What is cached in a directory that was renamed here is put back, if the store has lost it.
  if (info == nullptr && directory.origin->path != directory.path()) return;
  const auto path = join_path(directory.origin->path, name);
  const auto changed = changed_in_store_.find(path);
  if (claims_.contains(path) || (changed != changed_in_store_.end() && changed->second >= as_of)) {
    return;
  }
  const auto found = directory.children.find(name);
  const auto item = found != directory.children.end() ? found->second : nullptr;
  // A change here shadows the store until it is sent, and any conflict is found then.
  if (catalog_.from(path) != item || (item && (item->is_unsent() || item->checked > as_of))) return;
  if (item && info != nullptr && info->is_directory == item->is_directory) {
    item->checked = as_of;
    if (!item->is_directory) merge_file(*item, *info, as_of, occasion);
  } else if ((!item || forget(*item)) && info != nullptr) {
    adopt(directory, name, *info, as_of);
  }
}

void OfflineCache::merge_file(Item& item, const ObjectInfo& info, Time as_of, Occasion occasion) {
  auto origin = *item.origin;
  const bool is_sizeless = !info.size || !item.size;
  const bool is_same =
      !info.version.empty() ? info.version == origin.version
      : origin.version.empty()
          ? info.modified.time_since_epoch() == origin.modified && info.size == origin.size
          : is_sizeless || info.size == item.size;
  // Contents that came while the version could still hide a change have to come once more.
  const bool is_suspect = origin.doubtful_until && !item.cached.empty();
  if (is_same && (!is_suspect || occasion == Occasion::look)) {
    if (!item.size && info.size) catalog_.touch(item);
    if (!item.size) item.size = info.size;
    if (!info.version.empty() && !is_suspect) item.verified = as_of;
    return;
  }
  item.verified = long_ago;
  const bool is_in_use = !item.is_idle() && occasion != Occasion::first_read;
  // A writer goes on with what it has seen, and meets the conflict when it is sent.
  if (is_in_use && item.writers > 0) return;
  if (occasion == Occasion::look && item.is_hoarded() && !item.cached.empty()) {
    pins_due_ = long_ago;  // It keeps the old contents until the new can be fetched.
    return work_.notify_one();
  }
  auto* next = &item;
  if (is_in_use) {
    auto& directory = *item.parent;
    catalog_.set_origin(item, std::nullopt);
    catalog_.unlink(item);
    next = adopt(directory, item.name, info, as_of).get();
    std::tie(next->permissions, next->is_pinned) = std::tie(item.permissions, item.is_pinned);
    note(item);
  }
  if (!is_same) {
    const bool was_read = origin.knowledge != Origin::Knowledge::unread;
    auto digest = std::move(origin.digest);
    origin = origin_of(origin.path, info);
    if (was_read) origin.knowledge = Origin::Knowledge::outdated;
    // A mere touch is then no conflict.
    if (was_read) origin.digest = std::move(digest);
  }
  catalog_.set_origin(*next, origin);
  next->size = info.size;
  next->modified = is_same ? item.modified : origin.modified;
  next->verified = info.version.empty() ? long_ago : as_of;
  drop_contents(*next);
}

ItemPtr OfflineCache::adopt(Item& directory, const std::string& name, const ObjectInfo& info,
                            Time as_of) {
  auto item = catalog_.add(info.is_directory);
  catalog_.link(*item, directory, name);
  catalog_.set_origin(*item, origin_of(join_path(directory.origin->path, name), info));
  item->size = info.is_directory ? 0 : info.size;
  item->modified = info.modified == WallTime() ? wall_clock() : info.modified.time_since_epoch();
  item->checked = as_of;
  if (!info.version.empty()) item->verified = as_of;
  if (item->is_hoarded() && hoarding_.empty()) pins_due_ = long_ago, work_.notify_one();
  return item;
}

bool OfflineCache::forget(Item& item) {
  if (item.is_unsure() || item.is_unsent() || !item.origin || item.writers > 0) return false;
  // A flat store shows no directory from the removal of its last file until that is settled.
  if (item.is_directory && connection_.store && connection_.store->features.implicit_directories &&
      claimant_below(item.origin->path)) {
    return false;
  }
  for (const auto& [name, child] : std::map(item.children)) forget(*child);
  // A directory that stays has no origin any more, so it will be made again.
  set_origin(item, std::nullopt);
  const bool goes = item.children.empty();
  item.is_listed = true;
  if (goes) catalog_.unlink(item);
  note(item);
  if (!goes) start_scheduler();
  return goes;
}

void OfflineCache::drop_contents(Item& item) {
  ++item.generation;
  const bool was_recorded = !item.durable.empty();
  item.cached = item.durable = {};
  note(item);
  has_unrecorded_eviction_ |= was_recorded;
  if (::truncate(blob_of(item.id).c_str(), 0) != 0 && errno == ENOENT) return;
  if (item.users > 0) sized_blob(item);
}

}  // namespace ferry::detail
