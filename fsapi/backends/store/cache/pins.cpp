#include "fsapi/backends/store/cache/pins.hpp"

#include <cerrno>

#include "persistence/base/disk_space.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/log.hpp"
#include "persistence/base/parallel.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

void unpin_below(Catalog& catalog, Item& item) {
  if (std::exchange(item.is_pinned, false)) catalog.touch(item);
  for (const auto& [name, child] : item.children) unpin_below(catalog, *child);
}

/// A tree on a disk may have files that its user cannot read, and need not.
void unless_unreadable(bool is_posix_store, const std::function<void()>& step) try {
  step();
} catch (const Error& error) {
  if (!is_posix_store || error.os_error() != EACCES) throw;
}

std::uint64_t missing_bytes(const std::vector<ItemPtr>& files) {
  std::uint64_t bytes = 0;
  for (const auto& item : files) {
    if (!item->is_whole()) bytes += item->size.value_or(0) - item->cached.bytes();
  }
  return bytes;
}

}  // namespace

Pins::Pins(CacheMonitor& monitor, CacheSpace& space, Catalog& catalog, LocalChanges& changes,
           CacheStorage& storage, StoreLink& link, Namespace& names, Downloader& downloader,
           OpenBlobs& blobs)
    : monitor_(monitor),
      space_(space),
      catalog_(catalog),
      changes_(changes),
      storage_(storage),
      link_(link),
      names_(names),
      downloader_(downloader),
      blobs_(blobs) {}

void Pins::recover() {
  for (const auto& [id, item] : catalog_.items()) {
    if (item->is_pinned) refresh_by(long_ago);
  }
}

void Pins::pin(CacheLock& lock, const std::string& path) {
  const auto item = names_.resolve(lock, path);
  const bool was_pinned = item->is_pinned;
  changes_.commit_or_undo({item}, [&]() FERRY_REQUIRES(cache_mutex) {
    item->is_pinned = true;
    catalog_.touch(*item);
  });
  refresh_by(Clock::now() + limits::pin_interval);
  try {
    fetch_tree(lock, item);
  } catch (const Error& error) {
    if (error.code() != Errc::limit && !is_disk_full(error.os_error())) throw;
    item->is_pinned = was_pinned;
    catalog_.touch(*item);
    storage_.notify_and_try_commit();
    throw;
  }
  storage_.sync(lock);
}

void Pins::unpin(CacheLock& lock, const std::string& path) {
  const auto item = names_.resolve(lock, path);
  for (auto* above = item->parent; above != nullptr; above = above->parent) {
    if (!above->is_pinned) continue;
    throw store_error(EINVAL,
                      "it is pinned with the directory /" + above->path() + " (unpin that)");
  }
  unpin_below(catalog_, *item);
  storage_.commit();
  space_.make_room(0);
}

void Pins::refresh(CacheLock& lock, const std::string& top) {
  std::vector<ItemPtr> pins;
  for (const auto& [id, item] : catalog_.items()) {
    if (!item->is_pinned || !item->has_name()) continue;
    if (is_at_or_below(item->path(), top) || is_at_or_below(top, item->path()))
      pins.push_back(item);
  }
  if (!pins.empty()) due_ = Clock::now() + limits::pin_interval;
  for (const auto& item : pins) fetch_tree(lock, item);
}

void Pins::fetch(CacheLock& lock, const std::string& path) {
  fetch_tree(lock, names_.resolve(lock, path));
}

bool Pins::has_any() const {
  return std::ranges::any_of(catalog_.items(), [](const auto& entry) {
    return entry.second->is_pinned && entry.second->has_name();
  });
}

void Pins::refresh_soon() {
  if (due_ == never) return;
  refresh_by(Clock::now() +
             std::clamp<Duration>(10 * refresh_time_, limits::send_delay, limits::pin_interval));
}

void Pins::refresh_by(Time time) {
  due_ = std::min(due_, time);
  reschedule();
}

void Pins::reschedule() { refresher_.wake_at(next_refresh()); }

std::uint64_t Pins::bytes_to_fetch() const {
  std::uint64_t bytes = 0;
  for (const auto& files : fetching_) bytes += missing_bytes(files);
  return bytes;
}

Time Pins::refresh_if_due() {
  CacheLock lock(monitor_, CacheLock::even_if_stopped);
  if (next_refresh() > Clock::now()) return next_refresh();
  due_ = never;
  try {
    const auto start = Clock::now();
    refresh(lock, "");
    refresh_time_ = Clock::now() - start;
  } catch (const Error& error) {
    if (error.code() == Errc::unreachable) due_ = Clock::now() + limits::send_delay;
    log(Severity::info, error.within("cannot refresh what is pinned").what());
  }
  return next_refresh();
}

Time Pins::next_refresh() const {
  return is_fetching() || monitor_.is_stopped() ? never : std::max(due_, link_.background_from());
}

void Pins::fetch_tree(CacheLock& lock, const ItemPtr& top) {
  const auto files = fetching_.emplace(fetching_.end());
  const Finally done([&]() FERRY_REQUIRES(cache_mutex) {
    fetching_.erase(files);
    reschedule();
  });
  collect_files(lock, top, *files);
  const auto missing = missing_bytes(*files);
  if (missing > 0 && space_.fixed() + missing > space_.limit()) throw space_.full("all of it");
  if (missing > 0 && !space_.could_fit_on_disk(missing)) throw space_.disk_full();
  const auto began = Clock::now();
  const auto at_once = link_.transfer_limit();
  const auto fetch_one = [&, is_posix = link_.is_posix_store()](std::size_t index) {
    unless_unreadable(is_posix, [&] { fetch_file((*files)[index], began); });
  };
  const Unlocked unlocked(lock);
  in_parallel(files->size(), at_once, fetch_one);
}

void Pins::fetch_file(const ItemPtr& listed, Time began) {
  std::optional<OpenBlobs::Use> use;  // It must end after the lock.
  CacheLock lock(monitor_);
  const auto path = listed->path();
  if (listed->has_name()) names_.validate(lock, listed, Clock::now() - began + limits::send_delay);
  const auto item = catalog_.at(path);  // A newer version may have taken the name.
  if (!item || item->is_directory || item->is_dirty || item->is_whole()) return;
  if (!item->size) throw link_.offline();
  use.emplace(blobs_, item, OpenBlobs::Use::Kind::reader);
  storage_.open_sized_blob(*item);
  downloader_.fetch_whole(lock, item);
  monitor_.wait(lock, [&] { return item->fetches.empty(); });
}

void Pins::collect_files(CacheLock& lock, const ItemPtr& item, std::vector<ItemPtr>& files) {
  if (!item->is_directory) return files.push_back(item);
  unless_unreadable(link_.is_posix_store(),
                    [&]() FERRY_REQUIRES(cache_mutex) { names_.relist(lock, item); });
  for (const auto& [name, child] : std::map(item->children)) collect_files(lock, child, files);
}

}  // namespace ferry::detail
