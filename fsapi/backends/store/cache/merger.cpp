#include "fsapi/backends/store/cache/merger.hpp"

#include "fsapi/backends/store/reintegration.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {

Time Merger::observe(const std::function<void()>& request) {
  if (observations_++ == 0) own_changes_.clear();
  const Finally counted([&]() FERRY_REQUIRES(cache_mutex) { --observations_; });
  const auto start = Clock::now();
  request();
  return start;
}

void Merger::note_own_change(const std::string& path) {
  if (observations_ > 0) own_changes_[path] = Clock::now();
}

void Merger::merge(Item& directory, const std::string& name, const EntryInfo* info, Time as_of,
                   Occasion occasion) {
  // What is cached in a directory that was renamed here is put back, if the store has lost it.
  if (info == nullptr && directory.origin->path != directory.path()) return;
  const auto path = join_path(directory.origin->path, name);
  const auto changed = own_changes_.find(path);
  if (origins_.is_claimed(path) || (changed != own_changes_.end() && changed->second >= as_of))
    return;
  const auto item = directory.child(name);
  // A local change shadows the store until it is sent, and any conflict is found then.
  if (catalog_.from(path) != item || (item && (item->is_unsent() || item->checked > as_of))) return;
  if (item && info != nullptr && info->is_directory == item->is_directory) {
    item->checked = as_of;
    if (info->mode != 0 && info->mode != item->mode()) {
      item->set_mode(info->mode);
      catalog_.touch(*item);
    }
    if (!item->is_directory) merge_file(*item, *info, as_of, occasion);
  } else if ((!item || origins_.forget(*item)) && info != nullptr) {
    add(directory, name, *info, as_of);
  }
}

void Merger::merge_file(Item& item, const EntryInfo& info, Time as_of, Occasion occasion) {
  auto origin = *item.origin;
  const bool is_sizeless = !info.size || !item.size;
  const bool is_same =
      !info.version.empty() ? info.version == origin.version
      : origin.version.empty()
          ? info.modified.time_since_epoch() == origin.modified && info.size == origin.size
          : is_sizeless || info.size == item.size;
  // Contents that came while the version could still hide a change have to come once more.
  const bool is_suspect = origin.doubtful_until && !item.cached.empty();
  if (is_same && (!is_suspect || occasion == Occasion::lookup)) {
    if (!item.size && info.size) catalog_.touch(item);
    if (!item.size) item.size = info.size;
    if (!info.version.empty() && !is_suspect) item.verified = as_of;
    return;
  }
  item.verified = long_ago;
  const bool is_in_use = !item.is_idle() && occasion != Occasion::first_read;
  // A writer goes on with what it has seen, and meets the conflict when the file is sent.
  if (is_in_use && item.writers > 0) return;
  if (occasion == Occasion::lookup && item.is_under_pin() && !item.cached.empty()) {
    return events_.pinned_file_outdated();
  }
  // Readers keep their version, so the new version becomes another item.
  auto* next = &item;
  if (is_in_use) {
    auto& directory = *item.parent;
    catalog_.set_origin(item, std::nullopt);
    catalog_.unlink(item);
    next = add(directory, item.name, info, as_of).get();
    next->permissions = item.permissions;
    next->is_pinned = item.is_pinned;
    queue_.update(item);
  }
  if (!is_same) {
    const bool was_read = origin.knowledge != Origin::Knowledge::unread;
    auto digest = std::move(origin.digest);
    origin = origin_of(origin.path, info);
    if (was_read) origin.knowledge = Origin::Knowledge::outdated;
    // With the digest, a mere touch in the store is no conflict.
    if (was_read) origin.digest = std::move(digest);
  }
  catalog_.set_origin(*next, origin);
  next->size = info.size;
  next->modified = is_same ? item.modified : origin.modified;
  next->verified = info.version.empty() ? long_ago : as_of;
  queue_.update(*next);
  storage_.drop_contents(*next);
}

ItemPtr Merger::add(Item& directory, const std::string& name, const EntryInfo& info, Time as_of) {
  auto item = catalog_.add(info.is_directory);
  catalog_.link(*item, directory, name);
  catalog_.set_origin(*item, origin_of(join_path(directory.origin->path, name), info));
  if (info.mode != 0) item->set_mode(info.mode);
  item->size = info.is_directory ? 0 : info.size;
  item->modified = info.modified == WallTime() ? wall_clock() : info.modified.time_since_epoch();
  item->checked = as_of;
  if (!info.version.empty()) item->verified = as_of;
  if (item->is_under_pin()) events_.pinned_item_added();
  return item;
}

}  // namespace ferry::detail
