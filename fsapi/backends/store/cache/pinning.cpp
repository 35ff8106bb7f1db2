// Hoarding: what is pinned is fetched whole, never evicted, and kept fresh.
#include <cerrno>

#include "fsapi/backends/store/cache/offline_cache.hpp"
#include "persistence/base/disk_space.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/log.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

void unpin_below(Catalog& catalog, Item& item) {
  if (std::exchange(item.is_pinned, false)) catalog.touch(item);
  for (const auto& [name, child] : item.children) unpin_below(catalog, *child);
}

}  // namespace

void OfflineCache::pin(const std::string& path) {
  auto lock = enter();
  const auto item = walk(lock, path);
  const bool was_pinned = item->is_pinned;
  commit_or_undo({item}, [&] {
    item->is_pinned = true;
    catalog_.touch(*item);
  });
  pins_due_ = std::min(pins_due_, Clock::now() + limits::pin_interval);
  work_.notify_one();
  try {
    offline_cache(lock, item);
  } catch (const Error& error) {
    if (error.code() != Errc::limit && !is_disk_full(error.os_error())) throw;
    item->is_pinned = was_pinned;
    catalog_.touch(*item);
    publish();
    throw;
  }
  lock.unlock();
  sync_names();
}

void OfflineCache::unpin(const std::string& path) {
  auto lock = enter();
  const auto item = walk(lock, path);
  for (auto* above = item->parent; above != nullptr; above = above->parent) {
    if (!above->is_pinned) continue;
    throw store_error(EINVAL,
                      "it is pinned with the directory /" + above->path() + " (unpin that)");
  }
  unpin_below(catalog_, *item);
  commit();
  space_->make_room(0);
}

void OfflineCache::refresh_pins(const std::string& top) {
  auto lock = enter();
  std::vector<ItemPtr> pins;
  for (const auto& [id, item] : catalog_.items()) {
    if (!item->is_pinned || !item->has_name()) continue;
    if (is_at_or_below(item->path(), top) || is_at_or_below(top, item->path()))
      pins.push_back(item);
  }
  if (!pins.empty()) pins_due_ = Clock::now() + limits::pin_interval;
  for (const auto& item : pins) offline_cache(lock, item);
}

Time OfflineCache::start_pinning() {
  if (!is_active_ || !hoarding_.empty() || is_refreshing_pins_) return never;
  const auto start = std::max(pins_due_, link_.sends_from());
  if (start > Clock::now()) return start;
  pins_due_ = never;
  is_refreshing_pins_ = true;
  threads_.run([this] {
    bool is_offline = false;
    try {
      refresh_pins("");
    } catch (const Error& error) {
      is_offline = error.code() == Errc::unreachable;
      log(Severity::info, error.within("cannot refresh what is pinned").what());
    }
    const std::lock_guard lock(space_->mutex);
    if (is_offline) pins_due_ = Clock::now() + limits::send_delay;
    is_refreshing_pins_ = false;
    work_.notify_one();
  });
  return never;
}

void OfflineCache::offline_cache(Lock& lock, const ItemPtr& top) {
  const auto files = hoarding_.emplace(hoarding_.end());
  const Finally done([&] {
    hoarding_.erase(files);
    work_.notify_one();
  });
  collect(lock, top, *files);
  std::uint64_t missing = 0;
  for (const auto& item : *files) {
    if (!item->is_whole()) missing += item->size.value_or(0) - item->cached.bytes();
  }
  if (missing > 0 && space_->fixed() + missing > space_->limit()) throw space_->full("all of it");
  if (missing > 0 && !space_->could_fit_on_disk(missing)) throw space_->disk_full();
  const auto start = Clock::now();
  const auto at_once = connection_.store ? connection_.store->features.transfers : 1;
  const Unlocked unlocked(lock);
  in_parallel(files->size(), at_once, [&](std::size_t index) {
    std::optional<Use> use;
    auto own = enter();
    auto item = (*files)[index];
    const auto path = item->path();
    if (item->has_name()) validate(own, item, Clock::now() - start + limits::send_delay);
    item = catalog_.at(path);  // A newer version may have taken its name.
    if (!item || item->is_directory || item->is_whole()) return;
    if (!item->size) throw offline();
    use.emplace(*this, item, false);
    sized_blob(*item);
    fetch_whole(own, item);
    wait(own, [&] { return item->fetches.empty(); });
  });
}

void OfflineCache::collect(Lock& lock, const ItemPtr& item, std::vector<ItemPtr>& files) {
  if (!item->is_directory) return files.push_back(item);
  relist(lock, item);
  for (const auto& [name, child] : std::map(item->children)) collect(lock, child, files);
}

}  // namespace ferry::detail
