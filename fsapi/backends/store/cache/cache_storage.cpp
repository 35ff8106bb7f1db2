#include "fsapi/backends/store/cache/cache_storage.hpp"

#include <fcntl.h>

#include <cerrno>

#include "fsapi/backends/store/blob.hpp"
#include "persistence/base/file_io.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {

CacheStorage::CacheStorage(std::filesystem::path directory, CacheMonitor& monitor,
                           CacheSpace& space, Catalog& catalog)
    : directory_(std::move(directory)), monitor_(monitor), space_(space), catalog_(catalog) {
  if (::mkdir(directory_.c_str(), 0700) != 0 && errno != EEXIST) {
    throw Error::from_errno(errno, "cannot make " + directory_.string());
  }
}

void CacheStorage::recover() {
  std::map<Ino, std::uint64_t> sizes;
  for (const auto& entry : std::filesystem::directory_iterator(directory_)) {
    if (const auto item =
            catalog_.get(std::strtoull(entry.path().filename().c_str(), nullptr, 10))) {
      sizes[item->id] = entry.file_size();
    } else {
      ::unlink(entry.path().c_str());
    }
  }
  for (const auto& [id, item] : catalog_.items()) {
    const auto blob = sizes.find(id);
    if (item->is_dirty) {
      item->is_torn |= item->is_rewriting || (item->origin && blob == sizes.end());
      item->is_rewriting = false;
      item->size = blob != sizes.end() ? blob->second : 0;
    } else if (!item->durable.empty() && (blob == sizes.end() || blob->second != item->size)) {
      item->cached = item->durable = {};
      catalog_.touch(*item);
      has_unrecorded_eviction_ = true;
    }
    charge(*item);
  }
}

Descriptor CacheStorage::open_sized_blob(const Item& item) {
  auto blob = open_blob(blob_of(item.id));
  const auto size = item.size.value_or(0);
  if (item.is_dirty || size_of(blob) == size) return blob;
  // After a crash, only its size tells an emptied blob from the one that its record describes.
  commit_evictions();
  if (::ftruncate(blob.get(), static_cast<off_t>(size)) != 0) {
    throw Error::from_errno(errno, "cannot write to the cache");
  }
  return blob;
}

void CacheStorage::commit_evictions() {
  if (has_unrecorded_eviction_) commit();
}

void CacheStorage::drop_contents(Item& item) {
  ++item.generation;
  has_unrecorded_eviction_ |= !item.durable.empty();
  item.cached = item.durable = {};
  catalog_.touch(item);
  charge(item);
  if (::truncate(blob_of(item.id).c_str(), 0) != 0 && errno == ENOENT) return;
  if (item.users > 0) open_sized_blob(item);
}

void CacheStorage::charge(Item& item) {
  space_.charge(*this, item,
                item.is_dirty ? item.size.value_or(0) -
                                    std::min(item.size.value_or(0), item.missing().bytes())
                              : item.cached.bytes());
}

void CacheStorage::evict(const std::vector<Item*>& items) {
  if (monitor_.is_stopped()) return;
  std::vector<std::pair<Item*, RangeSet>> freed;
  for (auto* item : items) {
    auto spare = item->cached;
    if (!item->is_idle()) spare.remove(item->plan.near());
    for (const auto& range : item->wanted) spare.remove(range);
    if (spare.empty()) continue;
    item->cached -= spare;
    item->durable -= spare;
    catalog_.touch(*item);
    charge(*item);
    freed.emplace_back(item, std::move(spare));
  }
  if (freed.empty()) return;
  // An empty blob is safe even before its record says so, which a full disk may not allow yet. The
  // blob itself stays, as a task's checkpoint may name it.
  has_unrecorded_eviction_ = true;
  std::erase_if(freed, [&](const auto& each) {
    return each.first->is_idle() && ::truncate(blob_of(each.first->id).c_str(), 0) == 0;
  });
  try {
    catalog_.commit(Store::Survives::power_cut);
  } catch (const Error&) {
    return;
  }
  has_unrecorded_eviction_ = false;
  for (const auto& [item, ranges] : freed) {
    const auto blob = open_blob(blob_of(item->id));
    for (const auto& range : ranges.inside()) {
      ::fallocate(blob.get(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                  static_cast<off_t>(range.begin), static_cast<off_t>(range.size()));
    }
  }
}

void CacheStorage::commit(Store::Survives survives) {
  const auto attempt = [&]() FERRY_REQUIRES(cache_mutex) {
    catalog_.commit(has_unrecorded_eviction_ ? Store::Survives::power_cut : survives);
  };
  try {
    attempt();
  } catch (const Error& error) {
    if (error.os_error() != ENOSPC) throw;
    space_.make_disk_room(0);
    attempt();
  }
  has_unrecorded_eviction_ = false;
  for (const auto id : std::exchange(unneeded_blobs_, {})) ::unlink(blob_of(id).c_str());
}

void CacheStorage::notify_and_try_commit() try {
  monitor_.notify();
  commit();
} catch (const Error& error) {
  log(error.os_error() == ENOSPC ? Severity::info : Severity::error,
      error.within("cannot record what is cached").what());
}

void CacheStorage::sync(CacheLock& lock) {
  monitor_.throw_if_stopped();
  commit();
  const auto* catalog = &catalog_;  // Its sync() needs no lock.
  monitor_.run_unlocked(lock, [&] {
    sync_directory(directory_);
    catalog->sync();
  });
}

}  // namespace ferry::detail
