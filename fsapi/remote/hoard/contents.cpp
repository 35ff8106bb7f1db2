// Open files: what must happen before a blob is read or changed.
#include <cerrno>

#include "fsapi/remote/blob.hpp"
#include "fsapi/remote/hoard/hoard.hpp"
#include "persistence/log.hpp"
#include "persistence/system/file_io.hpp"
#include "persistence/system/file_types.hpp"
#include "persistence/system/finally.hpp"

namespace ferry::detail {

using namespace std::chrono_literals;

Hoard::Use::Use(Hoard& owner, ItemPtr used, bool writes)
    : hoard(owner.shared_from_this()), item(std::move(used)), writes_(writes) {
  ++item->users;
  item->writers += writes ? 1 : 0;
}

Hoard::Use::~Use() { hoard->release(*item, writes_); }

class Hoard::ItemBacking final : public Backing {
 public:
  ItemBacking(Hoard& hoard, const ItemPtr& item)
      : use_(hoard, item, false), hoard_(hoard), item_(*item) {}

  Result<> prepare(Range range) override {
    return with_lock([&](Lock& lock) {
      const auto& settings = hoard_.connection_.settings;
      hoard_.reads_.add(item_.is_whole() ||
                        item_.cached.covers(range.within({0, item_.size.value_or(0)})));
      if (item_.is_whole() || range.empty()) return;
      const bool is_strong = hoard_.link_.mode(Clock::now()) != LinkMode::weak;
      const auto widest = std::min(is_strong ? limits::stream_bytes : limits::weak_stream_bytes,
                                   hoard_.space_->limit() / 4);
      const auto ahead =
          item_.plan.after(range, *entry_for_type(settings.thresholds, item_.name), widest);
      // What is cached can be read offline without a try at the network for what lies beyond.
      if (!item_.cached.covers(range) || hoard_.link_.is_worth_a_call(Clock::now())) {
        hoard_.start_fetches(use_.item, ahead, false);
      }
      hoard_.prepare_read(lock, use_.item, range);
    });
  }

  Result<> prepare(Edit edit) override {
    return with_lock([&](Lock& lock) { hoard_.prepare_edit(lock, use_.item, edit); });
  }

  Result<std::size_t> read(Range range, const std::function<Result<std::size_t>()>& read) override {
    return as_result([&] {
      auto lock = hoard_.enter();
      hoard_.prepare_read(lock, use_.item, range);
      item_.has_served = true;
      if (item_.origin && item_.origin->knowledge != Origin::Knowledge::read && !item_.is_dirty) {
        item_.origin->knowledge = Origin::Knowledge::read;
        hoard_.catalog_.touch(item_);
      }
      const auto wanted = item_.wanted.insert(item_.wanted.end(), range);
      const Finally done([&] { item_.wanted.erase(wanted); });
      const Unlocked unlocked(lock);
      return read();
    });
  }

  Result<> change(Edit edit, const std::function<Result<>()>& make) override {
    return as_result([&] {
      const std::lock_guard changing(item_.changing);
      if (const auto snapshot = item_.snapshot.lock()) snapshot->detach();
      auto lock = hoard_.enter();
      hoard_.prepare_edit(lock, use_.item, edit);
      hoard_.mark_dirty(item_, edit);
      lock.unlock();
      auto made = make();
      std::error_code ignored;
      const auto size = made ? edit.end : file_size(hoard_.blob_of(item_.id), ignored);
      lock.lock();
      item_.size = edit.is_resize || !made ? size : std::max(size, *item_.size);
      ++item_.generation;
      hoard_.space_->charge(hoard_, item_, *item_.size);
      return made;
    });
  }

  void describe(Attributes& attributes) override {
    const std::lock_guard lock(hoard_.space_->mutex);
    attributes.permissions = item_.permissions;
    attributes.modified = std::chrono::floor<std::chrono::seconds>(item_.modified);
    attributes.modified_fraction = item_.modified - attributes.modified;
  }

  Result<> synced() override {
    return with_lock([&](Lock& lock) {
      if (!item_.is_dirty) return;
      item_.is_rewriting = false;
      item_.is_flushed = true;
      item_.due = std::min(item_.due, Clock::now() + limits::flushed_send_delay);
      hoard_.note(item_);
      const Unlocked unlocked(lock);
      hoard_.sync_names();
    });
  }

  Result<> closed() override {
    // A shell closes one descriptor of a file that it has emptied, and then writes to another.
    return with_lock([&](Lock& lock) {
      if (item_.size > 0) hoard_.end_rewrite(lock, item_);
      hoard_.catalog_.touch(item_);
      hoard_.catalog_.commit();
    });
  }

  std::optional<StoreSource> source() override {
    const std::lock_guard lock(hoard_.space_->mutex);
    const auto& source_of = hoard_.connection_.source_of;
    if (!source_of || item_.is_dirty || item_.writers > 0 || !item_.origin) return std::nullopt;
    return source_of(item_.origin->path, item_.origin->version);
  }

 private:
  template <class Step>
  Result<> with_lock(const Step& step) {
    return as_result([&] {
      auto lock = hoard_.enter();
      step(lock);
      return Result<>();
    });
  }

  Use use_;
  Hoard& hoard_;
  Item& item_;
};

Hoard::Opened Hoard::open(Ino id, int flags) {
  auto lock = enter();
  const auto item = item_of(id);
  if (item->is_directory) refuse(EISDIR);
  const bool had_name = item->has_name();
  if ((flags & O_ACCMODE) != O_RDONLY && had_name) check_name(*item->parent, item->name, false);
  const bool empties = (flags & O_TRUNC) != 0;
  validate(lock, item, empties ? connection_.settings.file_freshness : freshness_to_read(*item));
  if (!item->has_name() && (had_name || item->users == 0)) refuse(ESTALE);
  if (!item->size && !empties) throw offline();
  // Opens within a moment, as by one program, are one use.
  if (wall_clock() > item->used + 1s) item->uses = std::min(item->uses + 1, 2U);
  item->used = wall_clock();
  catalog_.touch(*item);
  if (connection_.settings.prefetches && !empties && link_.mode(Clock::now()) == LinkMode::strong &&
      item->size <= space_->limit() / 2) {
    start_fetches(item, everything, true);
  }
  return opened(item, flags & O_ACCMODE);
}

Backed Hoard::reopen(Ino id, int access_mode) {
  const auto lock = enter();
  return opened(item_of(id), access_mode).backed;
}

std::optional<Hoard::Opened> Hoard::open_version(const std::string& path,
                                                 const std::string& version) {
  auto lock = enter();
  for (const auto oldest : {connection_.settings.file_freshness, Duration()}) {
    const auto item = walk(lock, path);
    if (item->is_directory) break;
    validate(lock, item, oldest);
    if (item->is_in_place() && !item->is_dirty && item->origin->version == version && item->size) {
      item->used = wall_clock();
      return opened(item, O_RDONLY);
    }
  }
  return std::nullopt;
}

bool Hoard::read_cached(const std::string& path, const std::string& version, std::uint64_t offset,
                        std::span<char> buffer) {
  const auto lock = enter();
  const auto item = catalog_.from(path);
  if (!item || item->is_directory || item->is_dirty || item->writers > 0 || !item->is_whole() ||
      item->origin->version != version) {
    return false;
  }
  if (!buffer.empty()) read_fully(open_blob(blob_of(item->id)), offset, buffer);
  return true;
}

Descriptor Hoard::sized_blob(const Item& item) const {
  auto blob = open_blob(blob_of(item.id));
  const auto size = item.size.value_or(0);
  if (!item.is_dirty && size_of(blob) != size &&
      ::ftruncate(blob.get(), static_cast<off_t>(size)) != 0) {
    throw Error::from_errno(errno, "cannot write to the cache");
  }
  return blob;
}

Hoard::Opened Hoard::opened(const ItemPtr& item, int access_mode) {
  Opened opened{sized_blob(*item)};
  opened.backed.backing = std::make_shared<ItemBacking>(*this, item);
  if (access_mode != O_RDONLY) opened.backed.writing = std::make_shared<Use>(*this, item, true);
  return opened;
}

void Hoard::release(Item& item, bool was_writing) noexcept try {
  Lock lock(space_->mutex);
  if (was_writing && item.writers == 1 && !is_stopping_) end_rewrite(lock, item);
  --item.users;
  item.writers -= was_writing ? 1 : 0;
  if (is_stopping_) return;
  if (was_writing && item.writers == 0 && !item.failure) {
    item.due = std::min(item.due, Clock::now() + limits::send_delay);
  }
  if (item.users == 0) {
    item.has_served = false;
    item.plan = {};
    for (const auto& fetch : item.fetches) {
      fetch->is_cancelled = !fetch->outlives_readers && fetch->range.size() > limits::mib;
    }
  }
  note(item);
  publish();
} catch (const std::exception& error) {
  log(Severity::error, std::string("cannot record that a remote file was closed: ") + error.what());
}

void Hoard::prepare_read(Lock& lock, const ItemPtr& item, Range range) {
  if (item->is_whole()) return;
  const auto wanted = item->wanted.insert(item->wanted.end(), range);
  const Finally done([&] { item->wanted.erase(wanted); });
  await(lock, item, range, nullptr);
}

void Hoard::prepare_edit(Lock& lock, const ItemPtr& item, Backing::Edit edit) {
  const bool empties = edit.is_resize && edit.end == 0;
  for (;;) {
    const auto size = item->size.value_or(0);
    const auto needed = edit.is_resize ? edit.end : std::max(edit.end, size);
    if (needed > space_->limit()) throw space_->full("a file so large");
    if (needed > item->charged) wait_for_room(lock, needed - item->charged);
    if (item->is_dirty) return;
    if (item->fetches.empty() && (empties || item->is_whole())) return;
    if (!empties) fetch_whole(lock, item);
    for (const auto& fetch : item->fetches) fetch->is_cancelled = true;
    wait(lock, [&] { return item->fetches.empty(); });
  }
}

/// A writer that is faster than the link waits for it, if anything can go.
void Hoard::wait_for_room(Lock& lock, std::uint64_t bytes) {
  while (!space_->make_room(bytes)) {
    bool can_send = false;
    for (const auto& other : unsent_below("")) {
      if (!other->is_dirty || other->failure || link_.mode(Clock::now()) != LinkMode::strong ||
          (other->writers > 0 && !other->is_flushed && !other->is_busy)) {
        continue;
      }
      can_send = true;
      hurry(*other);
    }
    if (!can_send) throw space_->full("more");
    wait(lock, [&, before = urgent_.size()] { return urgent_.size() != before; });
  }
}

void Hoard::mark_dirty(Item& item, Backing::Edit edit) {
  item.modified = wall_clock();
  item.written_at = Clock::now();
  const bool begins_rewrite = edit.is_resize && edit.end == 0 && item.origin && !item.is_rewriting;
  if (item.is_dirty && !begins_rewrite) return;
  const auto before = static_cast<ItemRecord>(item);
  if (!item.is_dirty) item.due = Clock::now() + limits::quiet_send_delay;
  if (item.origin && !item.is_dirty && !begins_rewrite)
    item.origin->knowledge = Origin::Knowledge::read;
  item.size = item.size.value_or(0);
  item.is_dirty = true;
  item.is_rewriting = begins_rewrite;
  item.is_torn &= !begins_rewrite;
  item.is_flushed = false;
  catalog_.touch(item);
  try {
    // Or after a power cut, changed bytes could pass for the store's.
    catalog_.commit(Store::Survives::power_cut);
  } catch (const Error&) {
    static_cast<ItemRecord&>(item) = before;
    catalog_.touch(item);
    throw;
  }
  item.cached = item.durable = {};
  note(item);
  is_active_ = true;
  start_scheduler();
}

void Hoard::end_rewrite(Lock& lock, Item& item) const {
  if (!item.is_rewriting) return;
  try {
    const Unlocked unlocked(lock);
    FrozenBlob(blob_of(item.id)).make_durable();
  } catch (const Error& error) {
    return log(Severity::error, error.what());
  }
  item.is_rewriting = false;
}

void Hoard::evict(const std::vector<Item*>& items) {
  if (is_stopping_) return;
  std::vector<std::pair<Item*, RangeSet>> freed;
  for (auto* item : items) {
    auto spare = item->cached;
    if (!item->is_idle()) spare.remove(item->plan.near());
    for (const auto& range : item->wanted) spare.remove(range);
    if (spare.empty()) continue;
    item->cached -= spare;
    item->durable -= spare;
    note(*item);
    freed.emplace_back(item, std::move(spare));
  }
  if (freed.empty()) return;
  catalog_.commit(Store::Survives::power_cut);
  // The blob stays, as a task's checkpoint may name it.
  for (const auto& [item, ranges] : freed) {
    const auto blob = open_blob(blob_of(item->id));
    if (item->is_idle() && ::ftruncate(blob.get(), 0) == 0) continue;
    for (const auto& range : ranges.inside()) {
      ::fallocate(blob.get(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                  static_cast<off_t>(range.begin), static_cast<off_t>(range.size()));
    }
  }
}

}  // namespace ferry::detail
