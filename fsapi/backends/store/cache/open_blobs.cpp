#include "fsapi/backends/store/cache/open_blobs.hpp"

#include <fcntl.h>

#include <cerrno>

#include "fsapi/backends/store/blob.hpp"
#include "persistence/base/file_io.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {

OpenBlobs::Use::Use(OpenBlobs& blobs, ItemPtr item, Kind kind, std::shared_ptr<void> owner)
    : owner_(std::move(owner)), blobs_(blobs), item_(std::move(item)), kind_(kind) {
  ++item_->users;
  if (kind_ == Kind::writer) ++item_->writers;
}

OpenBlobs::Use::~Use() { blobs_.release(*item_, kind_ == Kind::writer ? this : nullptr); }

class OpenBlobs::ItemBacking final : public Backing {
 public:
  ItemBacking(OpenBlobs& blobs, const ItemPtr& item, const std::shared_ptr<void>& owner)
      FERRY_REQUIRES(cache_mutex)
      : use_(blobs, item, Use::Kind::reader, owner), blobs_(blobs), item_(item) {}

  Result<> prepare(Range range) override {
    return as_result([&] {
      CacheLock lock(blobs_.monitor_);
      blobs_.reads_.add(item_->is_whole() || item_->has_cached(range));
      if (item_->is_whole() || range.empty()) return;
      blobs_.downloader_.read_ahead(item_, range);
      blobs_.downloader_.fetch(lock, item_, range);
    });
  }

  Result<> prepare(Edit edit) override {
    return as_result([&] {
      CacheLock lock(blobs_.monitor_);
      blobs_.writer_.prepare(lock, item_, edit);
    });
  }

  Result<std::size_t> read(Range range, const std::function<Result<std::size_t>()>& read) override {
    return as_result([&] {
      CacheLock lock(blobs_.monitor_);
      blobs_.downloader_.fetch(lock, item_, range);
      item_->has_served = true;
      if (item_->origin && item_->origin->knowledge != Origin::Knowledge::read &&
          !item_->is_dirty) {
        item_->origin->knowledge = Origin::Knowledge::read;
        blobs_.catalog_.touch(*item_);
      }
      const WantedRange wanted(*item_, range);
      const Unlocked unlocked(lock);
      return read();
    });
  }

  Result<> change(Edit edit, const std::function<Result<>()>& make) override {
    return as_result([&] { blobs_.writer_.edit(item_, edit, make); });
  }

  void describe(Attributes& attributes) override {
    const CacheLock lock(blobs_.monitor_, CacheLock::even_if_stopped);
    attributes.permissions = item_->permissions;
    attributes.modified = std::chrono::floor<std::chrono::seconds>(item_->modified);
    attributes.modified_fraction = item_->modified - attributes.modified;
  }

  Result<> synced() override {
    return as_result([&] {
      CacheLock lock(blobs_.monitor_);
      blobs_.writer_.synced(lock, *item_);
    });
  }

  Result<> closed(const void* writer) override {
    return as_result([&] {
      CacheLock lock(blobs_.monitor_);
      // A shell closes one descriptor of a file that it has emptied, and then writes to another.
      const bool is_rewriter = item_->rewriter == nullptr || item_->rewriter == writer;
      if (item_->size > 0 && is_rewriter) blobs_.writer_.end_rewrite(lock, *item_);
      blobs_.catalog_.touch(*item_);
      blobs_.storage_.commit();
    });
  }

  std::optional<StoreSource> source() override {
    const CacheLock lock(blobs_.monitor_, CacheLock::even_if_stopped);
    const auto& source_of = blobs_.link_.connection().source_of;
    if (!source_of || item_->is_dirty || item_->writers > 0 || !item_->origin) return std::nullopt;
    return source_of(item_->origin->path, item_->origin->version);
  }

 private:
  Use use_;
  OpenBlobs& blobs_;
  ItemPtr item_;
};

OpenBlobs::OpenBlobs(CacheMonitor& monitor, CacheSpace& space, Catalog& catalog, UploadQueue& queue,
                     CacheStorage& storage, StoreLink& link, Namespace& names,
                     Downloader& downloader, BlobWriter& writer)
    : monitor_(monitor),
      space_(space),
      catalog_(catalog),
      queue_(queue),
      storage_(storage),
      link_(link),
      names_(names),
      downloader_(downloader),
      writer_(writer) {}

OpenedBlob OpenBlobs::open(CacheLock& lock, Ino id, int flags, const std::shared_ptr<void>& owner) {
  const auto item = catalog_.item_of(id);
  if (item->is_directory) refuse(EISDIR);
  const bool had_name = item->has_name();
  if ((flags & O_ACCMODE) != O_RDONLY && had_name)
    link_.check_name(*item->parent, item->name, /*is_directory=*/false);
  const bool truncates = (flags & O_TRUNC) != 0;
  names_.validate(lock, item,
                  truncates ? link_.settings().file_freshness : names_.freshness_to_read(*item));
  if (!item->has_name() && (had_name || item->users == 0)) refuse(ESTALE);
  if (!item->size && !truncates) throw link_.offline();
  // Opens within a moment, as by one program, are one use.
  if (wall_clock() > item->used + std::chrono::seconds(1))
    item->uses = std::min(item->uses + 1, 2U);
  item->used = wall_clock();
  catalog_.touch(*item);
  if (link_.settings().prefetches && !truncates && link_.mode() == LinkMode::strong &&
      item->size <= space_.limit() / 2) {
    downloader_.prefetch(item);
  }
  auto file = open_item(item, flags & O_ACCMODE, owner);
  if (truncates && file.backed.writing) item->rewriter = file.backed.writing.get();
  return file;
}

Backed OpenBlobs::reopen(Ino id, int access_mode, const std::shared_ptr<void>& owner) {
  return open_item(catalog_.item_of(id), access_mode, owner).backed;
}

std::optional<OpenedBlob> OpenBlobs::open_version(CacheLock& lock, const std::string& path,
                                                  const std::string& version,
                                                  const std::shared_ptr<void>& owner) {
  for (const auto oldest : {link_.settings().file_freshness, Duration()}) {
    const auto item = names_.resolve(lock, path);
    if (item->is_directory) break;
    names_.validate(lock, item, oldest);
    if (item->is_in_place() && !item->is_dirty && item->origin->version == version && item->size) {
      item->used = wall_clock();
      return open_item(item, O_RDONLY, owner);
    }
  }
  return std::nullopt;
}

bool OpenBlobs::read_cached(const std::string& path, const std::string& version,
                            std::uint64_t offset, std::span<char> buffer) {
  const auto item = catalog_.from(path);
  if (!item || item->is_directory || item->is_dirty || item->writers > 0 || !item->is_whole() ||
      item->origin->version != version) {
    return false;
  }
  if (!buffer.empty()) read_fully(open_blob(storage_.blob_of(item->id)), offset, buffer);
  return true;
}

OpenedBlob OpenBlobs::open_item(const ItemPtr& item, int access_mode,
                                const std::shared_ptr<void>& owner) {
  OpenedBlob opened{storage_.open_sized_blob(*item)};
  opened.backed.backing = std::make_shared<ItemBacking>(*this, item, owner);
  if (access_mode != O_RDONLY)
    opened.backed.writing = std::make_shared<Use>(*this, item, Use::Kind::writer, owner);
  return opened;
}

void OpenBlobs::release(Item& item, const Use* writer) noexcept try {
  CacheLock lock(monitor_, CacheLock::even_if_stopped);
  const bool was_writing = writer != nullptr;
  if (was_writing && (item.writers == 1 || item.rewriter == writer) && !monitor_.is_stopped()) {
    writer_.end_rewrite(lock, item);
  }
  --item.users;
  if (was_writing) --item.writers;
  if (item.rewriter == writer) item.rewriter = nullptr;
  if (monitor_.is_stopped()) return;
  if (was_writing && item.writers == 0) writer_.last_writer_closed(lock, item);
  if (item.users == 0) {
    item.has_served = false;
    item.plan = {};
    downloader_.cancel(item, [](const Fetch& fetch) {
      return !fetch.outlives_readers && (!fetch.has_begun || fetch.range.size() > limits::mib);
    });
  }
  queue_.update(item);
  storage_.notify_and_try_commit();
} catch (const std::exception& error) {
  log(Severity::error, std::string("cannot record that a remote file was closed: ") + error.what());
}

}  // namespace ferry::detail
