#include "fsapi/backends/store/cache/blob_writer.hpp"

#include <cerrno>

#include "fsapi/backends/store/blob.hpp"
#include "persistence/base/disk_space.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {

BlobWriter::BlobWriter(CacheMonitor& monitor, CacheSpace& space, Catalog& catalog,
                       UploadQueue& queue, LocalChanges& changes, CacheStorage& storage,
                       StoreLink& link, Downloader& downloader)
    : monitor_(monitor),
      space_(space),
      catalog_(catalog),
      queue_(queue),
      changes_(changes),
      storage_(storage),
      link_(link),
      downloader_(downloader) {}

void BlobWriter::prepare(CacheLock& lock, const ItemPtr& item, Backing::Edit edit) try {
  for (;;) {
    const auto size = item->size.value_or(0);
    // A patch needs no room for the bytes that stay in the store.
    const bool patches = link_.is_posix_store() && item->origin;
    const auto end = edit.is_resize ? edit.end : std::max(edit.end, size);
    const auto needed = end - (patches ? std::min(end, size - std::min(size, item->charged)) : 0);
    if (needed > space_.limit()) throw space_.full("a file so large");
    const auto growth = needed - std::min(needed, item->charged);
    if (growth > 0) wait_for_room(lock, growth, edit.is_resize ? 0 : edit.end - edit.begin);
    if (item->is_dirty) return;
    if (item->fetches.empty() && (empties(edit) || patches || item->is_whole())) return;
    if (!empties(edit) && !patches) downloader_.fetch_whole(lock, item);
    downloader_.cancel(*item, [](const Fetch&) { return true; });
    monitor_.wait(lock, [&] { return item->fetches.empty(); });
  }
} catch (const Error&) {
  if (!monitor_.is_stopped()) note_failure(*item, edit);
  throw;
}

void BlobWriter::edit(const ItemPtr& item, Backing::Edit edit,
                      const std::function<Result<>()>& make) {
  const MutexLock editing(item->edit_mutex);
  const auto snapshot = item->snapshot.lock();
  const auto detached = snapshot ? as_result([&] { snapshot->detach(); }) : Result<>();
  CacheLock lock(monitor_);
  if (!detached) {
    note_failure(*item, edit);
    throw Error(detached.error());
  }
  prepare(lock, item, edit);
  try {
    changes_.begin_edit(item, edit, Instant::now());
  } catch (const Error&) {
    note_failure(*item, edit);
    throw;
  }
  link_.activate();
  const auto make_unlocked = [&] {
    const Unlocked unlocked(lock);
    return make();
  };
  auto made = make_unlocked();
  // Another program may have taken the room that there was.
  if (!made && is_disk_full(made.error().os_error()) &&
      space_.make_disk_room(range_of(edit, *item->size).size())) {
    made = make_unlocked();
  }
  if (made) {
    LocalChanges::edit_succeeded(*item, edit);
  } else {
    note_failure(*item, edit);
    std::error_code ignored;
    item->size = file_size(storage_.blob_of(item->id), ignored);
    ++item->generation;
  }
  storage_.charge(*item);
  value_or_throw(made);
}

/// A writer that is faster than the link waits for uploads, if any file can be sent.
void BlobWriter::wait_for_room(CacheLock& lock, std::uint64_t growth, std::uint64_t written) {
  for (;;) {
    const bool fits_cache = space_.make_room(growth);
    if (fits_cache && (written == 0 || space_.make_disk_room(written))) return;
    bool can_send = false;
    for (const auto& other : queue_.unsent_below("")) {
      const bool is_being_written =
          other->writers > 0 && (other->is_rewriting || other->is_incomplete() ||
                                 (!other->is_flushed && !other->is_busy));
      if (!other->is_dirty || other->failure || is_being_written ||
          link_.mode() != LinkMode::strong)
        continue;
      can_send = true;
      queue_.expedite(*other);
    }
    if (!can_send) throw fits_cache ? space_.disk_full() : space_.full("more");
    const auto before = queue_.urgent_count();
    monitor_.wait(lock,
                  [&]() FERRY_REQUIRES(cache_mutex) { return queue_.urgent_count() != before; });
  }
}

void BlobWriter::note_failure(Item& item, Backing::Edit edit) {
  if (link_.connection().offline_use == OfflineUse::known) return;
  if (changes_.edit_failed(item, edit)) storage_.notify_and_try_commit();
}

void BlobWriter::synced(CacheLock& lock, Item& item) {
  if (!item.is_dirty) return;
  changes_.synced(item, Clock::now());
  storage_.sync(lock);
}

void BlobWriter::end_rewrite(CacheLock& lock, Item& item) const {
  if (!item.is_rewriting) return;
  const auto rewrites = item.rewrites;
  try {
    const Unlocked unlocked(lock);
    FrozenBlob(storage_.blob_of(item.id)).make_durable();
  } catch (const Error& error) {
    log(Severity::error, error.what());
    item.is_torn = true;
  }
  // Another writer may have emptied the file meanwhile, and that rewrite goes on.
  if (item.rewrites != rewrites) return;
  item.is_rewriting = false;
  if (item.failure && item.failure->os_error() == ETXTBSY) item.failure.reset();
}

void BlobWriter::last_writer_closed(CacheLock& lock, Item& item) {
  // A second writer may have come and gone while the first one's rewrite was being ended.
  end_rewrite(lock, item);
  if (item.writers == 0) changes_.last_writer_closed(item, Clock::now());
}

void BlobWriter::interrupt(Ino id) {
  const auto item = catalog_.get(id);
  if (monitor_.is_stopped() || !item || !item->is_rewriting) return;
  item->is_torn = true;
  catalog_.touch(*item);
  storage_.notify_and_try_commit();
}

}  // namespace ferry::detail
