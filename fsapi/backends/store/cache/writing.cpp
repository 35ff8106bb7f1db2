// Changes of a file's contents, and how to tell a whole new version from a stump.
#include <cerrno>

#include "fsapi/backends/store/blob.hpp"
#include "fsapi/backends/store/cache/offline_cache.hpp"
#include "persistence/base/disk_space.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

bool empties(Backing::Edit edit) { return edit.is_resize && edit.end == 0; }

/// The bytes that `edit` gives a value, in a file of `size` bytes.
Range range_of(Backing::Edit edit, std::uint64_t size) {
  return {edit.is_resize ? size : edit.begin, edit.end};
}

/// A program that meets a failed write may try it again, or cut the file back to a good state.
void note_successful_edit(Item& item, Backing::Edit edit) {
  if (!item.unwritten) return;
  if (!edit.is_resize) item.unwritten->remove({edit.begin, edit.end});
  if (edit.is_resize && !item.is_rewriting) item.unwritten->remove({edit.end, endless});
  if (item.unwritten->empty()) item.unwritten.reset();
}

}  // namespace

void OfflineCache::edit(const ItemPtr& item, Backing::Edit edit,
                        const std::function<Result<>()>& make) {
  const std::lock_guard changing(item->changing);
  const auto snapshot = item->snapshot.lock();
  const auto detached = snapshot ? as_result([&] { snapshot->detach(); }) : Result<>();
  auto lock = enter();
  if (!detached) {
    note_failed_edit(*item, edit);
    throw Error(detached.error());
  }
  prepare_edit(lock, item, edit);
  mark_dirty(item, edit);
  const auto make_unlocked = [&] {
    const Unlocked unlocked(lock);
    return make();
  };
  auto made = make_unlocked();
  // Another program may have taken the room that there was.
  if (!made && is_disk_full(made.error().os_error()) &&
      space_->make_disk_room(range_of(edit, *item->size).size())) {
    made = make_unlocked();
  }
  made ? note_successful_edit(*item, edit) : note_failed_edit(*item, edit);
  std::error_code ignored;
  item->size = !made            ? file_size(blob_of(item->id), ignored)
               : edit.is_resize ? edit.end
                                : std::max(edit.end, *item->size);
  ++item->generation;
  space_->charge(*this, *item, *item->size);
  value_or_throw(made);
}

void OfflineCache::prepare_edit(Lock& lock, const ItemPtr& item, Backing::Edit edit) try {
  for (;;) {
    const auto size = item->size.value_or(0);
    const auto needed = edit.is_resize ? edit.end : std::max(edit.end, size);
    if (needed > space_->limit()) throw space_->full("a file so large");
    const auto growth = needed - std::min(needed, item->charged);
    if (growth > 0) wait_for_room(lock, growth, edit.is_resize ? 0 : edit.end - edit.begin);
    if (item->is_dirty) return;
    if (item->fetches.empty() && (empties(edit) || item->is_whole())) return;
    if (!empties(edit)) fetch_whole(lock, item);
    cancel_fetches(*item, [](const Fetch&) { return true; });
    wait(lock, [&] { return item->fetches.empty(); });
  }
} catch (const Error&) {
  if (!is_stopping_) note_failed_edit(*item, edit);
  throw;
}

/// A writer that is faster than the link waits for it, if anything can go.
void OfflineCache::wait_for_room(Lock& lock, std::uint64_t growth, std::uint64_t written) {
  for (;;) {
    const bool fits_cache = space_->make_room(growth);
    if (fits_cache && (written == 0 || space_->make_disk_room(written))) return;
    bool can_send = false;
    for (const auto& other : unsent_below("")) {
      const bool is_being_written =
          other->writers > 0 && (other->is_rewriting || other->is_incomplete() ||
                                 (!other->is_flushed && !other->is_busy));
      if (!other->is_dirty || other->failure || is_being_written ||
          link_.mode(Clock::now()) != LinkMode::strong) {
        continue;
      }
      can_send = true;
      hurry(*other);
    }
    if (!can_send) throw fits_cache ? space_->disk_full() : space_->full("more");
    wait(lock, [&, before = urgent_.size()] { return urgent_.size() != before; });
  }
}

void OfflineCache::mark_dirty(const ItemPtr& item, Backing::Edit edit) {
  const bool begins_rewrite = empties(edit) && has_stored_version(*item);
  const bool was_dirty = item->is_dirty;
  if (!was_dirty || (begins_rewrite && !item->is_rewriting)) {
    const auto mark = [&] {
      if (item->origin && !begins_rewrite) item->origin->knowledge = Origin::Knowledge::read;
      item->size = item->size.value_or(0);
      item->is_dirty = true;
      item->is_rewriting = begins_rewrite;
      catalog_.touch(*item);
    };
    try {
      // Or after a power cut, changed bytes could pass for the store's.
      commit_or_undo({item}, mark, Store::Survives::power_cut);
    } catch (const Error&) {
      note_failed_edit(*item, edit);
      throw;
    }
    if (!was_dirty) item->due = Clock::now() + limits::quiet_send_delay;
    item->is_flushed = false;
    item->cached = item->durable = {};
    note(*item);
    is_active_ = true;
    start_scheduler();
  }
  item->modified = wall_clock();
  item->written_at = Clock::now();
  item->has_overwritten |= (edit.is_resize ? edit.end : edit.begin) < item->size || empties(edit);
  if (!empties(edit)) return;
  ++item->rewrites;
  item->is_torn = false;
  item->unwritten.reset();
}

void OfflineCache::note_failed_edit(Item& item, Backing::Edit edit) {
  // A file that has only been appended to still has all of its old version.
  const auto missing = range_of(edit, item.size.value_or(0));
  if (!item.is_dirty || !item.has_overwritten || missing.empty()) return;
  if (!item.unwritten) item.unwritten.emplace();
  if (item.unwritten->covers(missing)) return;
  const bool is_scattered = item.unwritten->count() >= limits::tracked_ranges;
  item.unwritten->add(is_scattered ? Range{0, std::max(missing.end, item.unwritten->end())}
                                   : missing);
  ++item.generation;
  catalog_.touch(item);
  publish();
}

void OfflineCache::end_rewrite(Lock& lock, Item& item) const {
  if (!item.is_rewriting) return;
  const auto rewrites = item.rewrites;
  try {
    const Unlocked unlocked(lock);
    FrozenBlob(blob_of(item.id)).make_durable();
  } catch (const Error& error) {
    log(Severity::error, error.what());
    item.is_torn = true;
  }
  // Another writer may have emptied the file meanwhile, and that rewrite goes on.
  if (item.rewrites != rewrites) return;
  item.is_rewriting = false;
  if (item.failure && item.failure->os_error() == ETXTBSY) item.failure.reset();
}

void OfflineCache::interrupt_writer(Ino id) {
  const std::lock_guard lock(space_->mutex);
  const auto item = catalog_.get(id);
  if (is_stopping_ || !item || !item->is_rewriting) return;
  item->is_torn = true;
  catalog_.touch(*item);
  publish();
}

}  // namespace ferry::detail
