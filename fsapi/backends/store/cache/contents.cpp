// Open files: what must happen before a blob is read or changed.
#include <cerrno>

#include "fsapi/backends/store/blob.hpp"
#include "fsapi/backends/store/cache/offline_cache.hpp"
#include "persistence/base/disk_space.hpp"
#include "persistence/base/file_io.hpp"
#include "persistence/base/file_types.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {

using namespace std::chrono_literals;

OfflineCache::Use::Use(OfflineCache& owner, ItemPtr used, bool writes)
    : offline_cache(owner.shared_from_this()), item(std::move(used)), writes_(writes) {
  ++item->users;
  item->writers += writes ? 1 : 0;
}

OfflineCache::Use::~Use() { offline_cache->release(*item, writes_ ? this : nullptr); }

class OfflineCache::ItemBacking final : public Backing {
 public:
  ItemBacking(OfflineCache& offline_cache, const ItemPtr& item)
      : use_(offline_cache, item, false), offline_cache_(offline_cache), item_(*item) {}

  Result<> prepare(Range range) override {
    return with_lock([&](Lock& lock) {
      const auto& settings = offline_cache_.connection_.settings;
      offline_cache_.reads_.add(item_.is_whole() ||
                                item_.cached.covers(range.within({0, item_.size.value_or(0)})));
      if (item_.is_whole() || range.empty()) return;
      const bool is_strong = offline_cache_.link_.mode(Clock::now()) != LinkMode::weak;
      // What lies just ahead of a reader is never evicted, so it must fit on the disk too.
      const auto disk = disk_space(offline_cache_.directory_);
      const auto room = disk
                            ? std::max<std::uint64_t>(disk->free_bytes + item_.charged, limits::mib)
                            : UINT64_MAX;
      const auto widest = std::min(is_strong ? limits::stream_bytes : limits::weak_stream_bytes,
                                   std::min(offline_cache_.space_->limit(), room) / 4);
      const auto ahead =
          item_.plan.after(range, *entry_for_type(settings.thresholds, item_.name), widest);
      // What is cached can be read offline without a try at the network for what lies beyond.
      if (!item_.cached.covers(range) || offline_cache_.link_.is_worth_a_call(Clock::now())) {
        offline_cache_.start_fetches(use_.item, ahead, false);
      }
      offline_cache_.prepare_read(lock, use_.item, range);
    });
  }

  Result<> prepare(Edit edit) override {
    return with_lock([&](Lock& lock) { offline_cache_.prepare_edit(lock, use_.item, edit); });
  }

  Result<std::size_t> read(Range range, const std::function<Result<std::size_t>()>& read) override {
    return as_result([&] {
      auto lock = offline_cache_.enter();
      offline_cache_.prepare_read(lock, use_.item, range);
      item_.has_served = true;
      if (item_.origin && item_.origin->knowledge != Origin::Knowledge::read && !item_.is_dirty) {
        item_.origin->knowledge = Origin::Knowledge::read;
        offline_cache_.catalog_.touch(item_);
      }
      const auto wanted = item_.wanted.insert(item_.wanted.end(), range);
      const Finally done([&] { item_.wanted.erase(wanted); });
      const Unlocked unlocked(lock);
      return read();
    });
  }

  Result<> change(Edit edit, const std::function<Result<>()>& make) override {
    return as_result([&] { offline_cache_.edit(use_.item, edit, make); });
  }

  void describe(Attributes& attributes) override {
    const std::lock_guard lock(offline_cache_.space_->mutex);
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
      offline_cache_.note(item_);
      const Unlocked unlocked(lock);
      offline_cache_.sync_names();
    });
  }

  Result<> closed(const void* writer) override {
    return with_lock([&](Lock& lock) {
      // A shell closes one descriptor of a file that it has emptied, and then writes to another.
      const bool is_rewriter = item_.rewriter == nullptr || item_.rewriter == writer;
      if (item_.size > 0 && is_rewriter) offline_cache_.end_rewrite(lock, item_);
      offline_cache_.catalog_.touch(item_);
      offline_cache_.commit();
    });
  }

  std::optional<StoreSource> source() override {
    const std::lock_guard lock(offline_cache_.space_->mutex);
    const auto& source_of = offline_cache_.connection_.source_of;
    if (!source_of || item_.is_dirty || item_.writers > 0 || !item_.origin) return std::nullopt;
    return source_of(item_.origin->path, item_.origin->version);
  }

 private:
  template <class Step>
  Result<> with_lock(const Step& step) {
    return as_result([&] {
      auto lock = offline_cache_.enter();
      step(lock);
      return Result<>();
    });
  }

  Use use_;
  OfflineCache& offline_cache_;
  Item& item_;
};

OfflineCache::Opened OfflineCache::open(Ino id, int flags) {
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
  auto file = opened(item, flags & O_ACCMODE);
  if (empties && file.backed.writing) item->rewriter = file.backed.writing.get();
  return file;
}

Backed OfflineCache::reopen(Ino id, int access_mode) {
  const auto lock = enter();
  return opened(item_of(id), access_mode).backed;
}

std::optional<OfflineCache::Opened> OfflineCache::open_version(const std::string& path,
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

bool OfflineCache::read_cached(const std::string& path, const std::string& version,
                               std::uint64_t offset, std::span<char> buffer) {
  const auto lock = enter();
  const auto item = catalog_.from(path);
  if (!item || item->is_directory || item->is_dirty || item->writers > 0 || !item->is_whole() ||
      item->origin->version != version) {
    return false;
  }
  if (!buffer.empty()) read_fully(open_blob(blob_of(item->id)), offset, buffer);
  return true;
}

Descriptor OfflineCache::sized_blob(const Item& item) {
  auto blob = open_blob(blob_of(item.id));
  const auto size = item.size.value_or(0);
  if (item.is_dirty || size_of(blob) == size) return blob;
  // After a crash, only its size tells an emptied blob from the one that its record describes.
  if (has_unrecorded_eviction_) commit();
  if (::ftruncate(blob.get(), static_cast<off_t>(size)) != 0) {
    throw Error::from_errno(errno, "cannot write to the cache");
  }
  return blob;
}

OfflineCache::Opened OfflineCache::opened(const ItemPtr& item, int access_mode) {
  Opened opened{sized_blob(*item)};
  opened.backed.backing = std::make_shared<ItemBacking>(*this, item);
  if (access_mode != O_RDONLY) opened.backed.writing = std::make_shared<Use>(*this, item, true);
  return opened;
}

void OfflineCache::release(Item& item, const void* writer) noexcept try {
  Lock lock(space_->mutex);
  const bool was_writing = writer != nullptr;
  if (was_writing && (item.writers == 1 || item.rewriter == writer) && !is_stopping_) {
    end_rewrite(lock, item);
  }
  --item.users;
  item.writers -= was_writing ? 1 : 0;
  if (item.rewriter == writer) item.rewriter = nullptr;
  if (is_stopping_) return;
  if (was_writing && item.writers == 0) {
    // A second writer may have come and gone while the first one's rewrite was being ended.
    end_rewrite(lock, item);
    if (item.writers == 0) item.has_overwritten = false;
  }
  if (was_writing && item.writers == 0 && !item.failure) {
    item.due = std::min(item.due, Clock::now() + limits::send_delay);
  }
  if (item.users == 0) {
    item.has_served = false;
    item.plan = {};
    cancel_fetches(item, [](const Fetch& fetch) {
      return !fetch.outlives_readers && (!fetch.has_begun || fetch.range.size() > limits::mib);
    });
  }
  note(item);
  publish();
} catch (const std::exception& error) {
  log(Severity::error, std::string("cannot record that a remote file was closed: ") + error.what());
}

void OfflineCache::prepare_read(Lock& lock, const ItemPtr& item, Range range) {
  if (item->is_whole()) return;
  const auto wanted = item->wanted.insert(item->wanted.end(), range);
  const Finally done([&] { item->wanted.erase(wanted); });
  await(lock, item, range, nullptr);
}

void OfflineCache::evict(const std::vector<Item*>& items) {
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
  // An empty blob is safe even before its record says so, which a full disk may not allow yet. The
  // blob itself stays, as a task's checkpoint may name it.
  has_unrecorded_eviction_ = true;
  std::erase_if(freed, [&](const auto& each) {
    return each.first->is_idle() && ::truncate(blob_of(each.first->id).c_str(), 0) == 0;
  });
  if (!as_result([&] { catalog_.commit(Store::Survives::power_cut); })) return;
  has_unrecorded_eviction_ = false;
  for (const auto& [item, ranges] : freed) {
    const auto blob = open_blob(blob_of(item->id));
    for (const auto& range : ranges.inside()) {
      ::fallocate(blob.get(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                  static_cast<off_t>(range.begin), static_cast<off_t>(range.size()));
    }
  }
}

}  // namespace ferry::detail
