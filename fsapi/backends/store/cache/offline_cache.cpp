#include "fsapi/backends/store/cache/offline_cache.hpp"

#include <cerrno>

#include "fsapi/backends/store/blob.hpp"
#include "fsapi/backends/store/cache/namespace_editor.hpp"
#include "fsapi/backends/store/cache/pins.hpp"
#include "fsapi/backends/store/cache/snapshot_writer.hpp"
#include "persistence/base/file_io.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {

/// Each part is handed only parts above it. What a part must tell to one below it goes by a
/// callback, and all of those are set here. They run with the lock.
struct OfflineCache::Parts {
  Parts(Store& store, const std::string& prefix, std::filesystem::path directory,
        std::shared_ptr<CacheSpace> shared_space)
      : space(std::move(shared_space)),
        catalog(store, prefix),
        storage(std::move(directory), monitor, *space, catalog) {}

  UploadQueue::Events queue_events() {
    return {
        .item_updated = [this](Item& item) FERRY_REQUIRES(cache_mutex) { storage.charge(item); },
        .blob_unneeded = [this](Ino id)
                             FERRY_REQUIRES(cache_mutex) { storage.delete_blob_later(id); },
        .queued = [this](Time due) FERRY_REQUIRES(cache_mutex) { wake_uploader(due); },
        .urgency_ended = [this] { monitor.notify(); }};
  }

  Merger::Events merger_events() {
    return {
        .pinned_file_outdated = [this]() FERRY_REQUIRES(cache_mutex) { pins.refresh_by(long_ago); },
        .pinned_item_added =
            [this]() FERRY_REQUIRES(cache_mutex) {
              if (!pins.is_fetching()) pins.refresh_by(long_ago);
            }};
  }

  void wake_uploader(Time due) FERRY_REQUIRES(cache_mutex) {
    uploader.wake_at(due == long_ago ? due : std::max(due, link.background_from()));
  }

  void link_improved() FERRY_REQUIRES(cache_mutex) {
    if (!queue.empty()) uploader.wake_at(long_ago);
    pins.reschedule();
  }

  std::shared_ptr<CacheSpace> space;
  CacheMonitor monitor{space->mutex};
  JobGroup jobs;
  Catalog catalog FERRY_GUARDED_BY(cache_mutex);
  CacheStorage storage;
  StoreLink link{monitor, catalog, [this]() FERRY_REQUIRES(cache_mutex) { link_improved(); }};

  // The state machine that decides what to send, and when.
  UploadQueue queue FERRY_GUARDED_BY(cache_mutex){catalog, queue_events()};
  Origins origins FERRY_GUARDED_BY(cache_mutex){catalog, queue};
  LocalChanges changes FERRY_GUARDED_BY(cache_mutex){
      catalog, queue, origins,
      [this](Store::Survives survives) FERRY_REQUIRES(cache_mutex) { storage.commit(survives); }};
  UploadPlanner planner FERRY_GUARDED_BY(cache_mutex){catalog, queue, origins};

  Merger merger{catalog, queue, origins, storage, merger_events()};
  Uploader uploader{monitor,
                    jobs,
                    catalog,
                    queue,
                    origins,
                    planner,
                    storage,
                    link,
                    merger,
                    [this](CacheLock& lock, const ItemPtr& directory)
                        FERRY_REQUIRES(cache_mutex) { names.relist(lock, directory); }};
  Namespace names{monitor, jobs, catalog, origins, storage, link, merger, uploader};
  Downloader downloader{monitor, jobs, *space, queue, storage, link, uploader, names};
  NamespaceEditor editor{monitor, catalog, queue, origins,   changes,
                         storage, link,    names, downloader};
  BlobWriter writer{monitor, *space, catalog, queue, changes, storage, link, downloader};
  OpenBlobs blobs{monitor, *space, catalog, queue, storage, link, names, downloader, writer};
  Pins pins{monitor, *space, catalog, changes, storage, link, names, downloader, blobs};
  SnapshotWriter snapshots{monitor, *space, catalog, queue, origins, storage, link};
};

OfflineCache::OfflineCache(Store& store, const std::string& prefix, std::filesystem::path directory,
                           std::shared_ptr<CacheSpace> space)
    : parts_(std::make_unique<Parts>(store, prefix, std::move(directory), std::move(space))) {
  const CacheLock lock(parts_->monitor);
  try {
    parts_->storage.recover();
    parts_->planner.recover();
    parts_->pins.recover();
    parts_->storage.notify_and_try_commit();
  } catch (...) {
    parts_->space->forget(parts_->storage);
    throw;
  }
}

OfflineCache::~OfflineCache() { stop(); }

void OfflineCache::stop() {
  if (!parts_->monitor.stop()) return;
  parts_->uploader.stop();
  parts_->pins.stop();
  parts_->jobs.wait();
  const CacheLock lock(parts_->monitor, CacheLock::even_if_stopped);
  parts_->space->forget(parts_->storage);
}

void OfflineCache::connect(Connection connection) {
  const CacheLock lock(parts_->monitor);
  parts_->names.expire();
  connection = parts_->link.connect(std::move(connection));
  parts_->planner.set_features(parts_->link.features());
  parts_->changes.set_posix_store(parts_->link.is_posix_store());
}

void OfflineCache::expire() {
  const CacheLock lock(parts_->monitor);
  parts_->names.expire();
}

void OfflineCache::activate() {
  const CacheLock lock(parts_->monitor);
  parts_->link.activate();
}

bool OfflineCache::has_work() {
  const CacheLock lock(parts_->monitor);
  return !parts_->queue.empty() || parts_->pins.is_refresh_planned();
}

void OfflineCache::set_mode(LinkMode mode) {
  const CacheLock lock(parts_->monitor);
  parts_->link.set_mode(mode);
  parts_->storage.commit(Store::Survives::power_cut);
}

OfflineCacheReport OfflineCache::report(const std::string& top) {
  const CacheLock lock(parts_->monitor);
  const auto& link = parts_->link;
  OfflineCacheReport report{.chosen = link.chosen_mode(),
                            .mode = link.mode(),
                            .is_metered = link.is_metered(),
                            .bytes_to_fetch = parts_->pins.bytes_to_fetch(),
                            .conflicts = parts_->catalog.conflicts().size(),
                            .was_reached = parts_->catalog.head.was_reached,
                            .reads = parts_->blobs.reads()};
  if (link.problem()) report.problem = link.problem()->what();
  for (const auto& item : parts_->queue.unsent_below(top)) {
    ++report.changes;
    const auto size = item->is_dirty && item->has_name() ? item->size.value_or(0) : 0;
    report.bytes += size - std::min<std::uint64_t>(size, item->sent_bytes);
    if (item->failure && report.problem.empty()) report.problem = item->failure->what();
    if (!item->failure || item->failures == 0) continue;
    report.refused.push_back({item->path_for_messages(), item->failure->what(),
                              item->is_dirty && item->has_name() ? item->id : 0});
  }
  return report;
}

std::map<std::string, Ino> OfflineCache::unsent_files() {
  const CacheLock lock(parts_->monitor);
  std::map<std::string, Ino> files;
  for (const auto& item : parts_->queue.unsent_below("")) {
    if (item->is_dirty && item->has_name()) files[item->path()] = item->id;
  }
  return files;
}

StoreFeatures OfflineCache::features() {
  const CacheLock lock(parts_->monitor);
  return parts_->link.features();
}

bool OfflineCache::has_symlinks() {
  const CacheLock lock(parts_->monitor);
  return parts_->link.is_posix_store();
}

struct statvfs OfflineCache::space() {
  struct statvfs disk{};
  if (::statvfs(parts_->storage.directory().c_str(), &disk) != 0) refuse(errno);
  const CacheLock lock(parts_->monitor);
  disk.f_blocks = parts_->space->limit() / disk.f_frsize;
  const auto fixed_blocks =
      std::min<std::uint64_t>(disk.f_blocks, parts_->space->fixed() / disk.f_frsize);
  disk.f_bfree = disk.f_bavail =
      std::min<std::uint64_t>(disk.f_bavail, disk.f_blocks - fixed_blocks);
  return disk;
}

std::uint64_t OfflineCache::limit_space(std::uint64_t bytes) {
  const CacheLock lock(parts_->monitor);
  parts_->space->set_limit(bytes);
  parts_->space->make_room(0);
  return parts_->space->used();
}

std::vector<std::string> OfflineCache::advice(const std::string& top) {
  CacheLock lock(parts_->monitor);
  std::vector<std::string> warnings;
  for (const auto& item : parts_->queue.unsent_below(top)) {
    if (!item->has_name() || !item->is_being_rewritten()) continue;
    warnings.push_back(item->name + " is still being written, and is sent once it is closed");
  }
  const auto advise = parts_->link.connection().advice;
  const Unlocked unlocked(lock);
  if (advise) std::ranges::move(advise(top), std::back_inserter(warnings));
  return warnings;
}

std::filesystem::path OfflineCache::blob_of(Ino id) const { return parts_->storage.blob_of(id); }

std::vector<Conflict> OfflineCache::conflicts(const std::string& top, bool clears) {
  const CacheLock lock(parts_->monitor);
  std::vector<Conflict> found;
  for (const auto& [number, conflict] : std::map(parts_->catalog.conflicts())) {
    if (!is_at_or_below(conflict.path, top)) continue;
    found.push_back(conflict);
    if (clears) parts_->catalog.erase_conflict(number);
  }
  if (clears) parts_->storage.commit();
  return found;
}

void OfflineCache::reach(const std::string& path) {
  CacheLock lock(parts_->monitor);
  parts_->names.reach(lock, path);
}

Ino OfflineCache::resolve(const std::string& path) {
  CacheLock lock(parts_->monitor);
  return parts_->names.resolve(lock, path)->id;
}

Ino OfflineCache::find(Ino directory, const std::string& name) {
  CacheLock lock(parts_->monitor);
  return parts_->names.find(lock, directory, name);
}

ItemStatus OfflineCache::status(Ino id) {
  CacheLock lock(parts_->monitor);
  return parts_->names.status(lock, id);
}

std::uint32_t OfflineCache::type_of(Ino id) {
  const CacheLock lock(parts_->monitor);
  return parts_->catalog.item_of(id)->mode() & S_IFMT;
}

std::string OfflineCache::path_of(Ino id) {
  const CacheLock lock(parts_->monitor);
  const auto item = parts_->catalog.get(id);
  if (!item || !item->has_name()) refuse(ENOENT);
  return item->path();
}

std::vector<ItemStatus> OfflineCache::list(Ino directory, bool wants_sizes) {
  CacheLock lock(parts_->monitor);
  return parts_->names.list(lock, directory, wants_sizes);
}

Ino OfflineCache::make(Ino directory, const std::string& name, std::uint32_t mode,
                       const std::string& target) {
  CacheLock lock(parts_->monitor);
  return parts_->editor.make(lock, directory, name, mode, target);
}

std::string OfflineCache::read_link(Ino id) {
  CacheLock lock(parts_->monitor);
  const auto item = parts_->catalog.item_of(id);
  if (!S_ISLNK(item->mode())) refuse(EINVAL);
  parts_->storage.open_sized_blob(*item);
  parts_->downloader.fetch_whole(lock, item);
  std::string target(item->size.value_or(0), '\0');
  read_fully(open_blob(blob_of(id)), 0, target);
  return target;
}

void OfflineCache::take_over(const CacheSnapshot& snapshot, const std::string& top) {
  CacheLock lock(parts_->monitor);
  parts_->snapshots.write(lock, snapshot, top);
}

std::pair<Ino, bool> OfflineCache::find_or_make(Ino directory, const std::string& name,
                                                std::uint32_t permissions) {
  CacheLock lock(parts_->monitor);
  return parts_->editor.find_or_make(lock, directory, name, permissions);
}

void OfflineCache::remove(Ino directory, const std::string& name,
                          std::optional<bool> is_directory) {
  CacheLock lock(parts_->monitor);
  parts_->editor.remove(lock, directory, name, is_directory);
}

void OfflineCache::rename(Ino directory, const std::string& name, Ino new_directory,
                          const std::string& new_name, bool replaces) {
  CacheLock lock(parts_->monitor);
  parts_->editor.rename(lock, directory, name, new_directory, new_name, replaces);
}

std::shared_ptr<void> OfflineCache::watch_moves(MoveWatcher watcher) {
  std::shared_ptr<MoveWatcher> watch(
      new MoveWatcher(std::move(watcher)), [self = shared_from_this()](MoveWatcher* ended) {
        const std::unique_ptr<MoveWatcher> owned(ended);
        const CacheLock lock(self->parts_->monitor, CacheLock::even_if_stopped);
        self->parts_->editor.remove_watcher(*ended);
      });
  const CacheLock lock(parts_->monitor, CacheLock::even_if_stopped);
  parts_->editor.add_watcher(*watch);
  return watch;
}

void OfflineCache::set_attributes(Ino id, std::optional<std::uint32_t> permissions,
                                  std::optional<std::chrono::nanoseconds> modified) {
  const CacheLock lock(parts_->monitor);
  parts_->editor.set_attributes(id, permissions, modified);
}

void OfflineCache::sync_names() {
  CacheLock lock(parts_->monitor);
  parts_->storage.sync(lock);
}

std::size_t OfflineCache::discard(const std::string& top) {
  CacheLock lock(parts_->monitor);
  return parts_->editor.discard(lock, top);
}

OfflineCache::Opened OfflineCache::open(Ino id, int flags) {
  CacheLock lock(parts_->monitor);
  return parts_->blobs.open(lock, id, flags, shared_from_this());
}

Backed OfflineCache::reopen(Ino id, int access_mode) {
  const CacheLock lock(parts_->monitor);
  return parts_->blobs.reopen(id, access_mode, shared_from_this());
}

std::optional<OfflineCache::Opened> OfflineCache::open_version(const std::string& path,
                                                               const std::string& version) {
  CacheLock lock(parts_->monitor);
  return parts_->blobs.open_version(lock, path, version, shared_from_this());
}

bool OfflineCache::read_cached(const std::string& path, const std::string& version,
                               std::uint64_t offset, std::span<char> buffer) {
  const CacheLock lock(parts_->monitor);
  return parts_->blobs.read_cached(path, version, offset, buffer);
}

void OfflineCache::interrupt_writer(Ino id) {
  const CacheLock lock(parts_->monitor, CacheLock::even_if_stopped);
  parts_->writer.interrupt(id);
}

void OfflineCache::sync(const std::string& top, Rewrites rewrites) {
  CacheLock lock(parts_->monitor);
  parts_->uploader.send_all(lock, top, rewrites);
  if (const auto make_safe = parts_->link.connection().make_safe) {
    parts_->link.call(lock, [&](ObjectStore&) { make_safe(top); });
  }
}

std::optional<Error> OfflineCache::flush(const std::string& top) {
  CacheLock lock(parts_->monitor);
  return parts_->uploader.flush(lock, top);
}

void OfflineCache::pin(const std::string& path) {
  CacheLock lock(parts_->monitor);
  parts_->pins.pin(lock, path);
}

void OfflineCache::unpin(const std::string& path) {
  CacheLock lock(parts_->monitor);
  parts_->pins.unpin(lock, path);
}

bool OfflineCache::has_pins() {
  const CacheLock lock(parts_->monitor);
  return parts_->pins.has_any();
}

void OfflineCache::fetch(const std::string& path) {
  CacheLock lock(parts_->monitor);
  parts_->pins.fetch(lock, path);
}

void OfflineCache::refresh_pins_soon() {
  const CacheLock lock(parts_->monitor, CacheLock::even_if_stopped);
  parts_->pins.refresh_soon();
}

void OfflineCache::refresh_pins(const std::string& top) {
  CacheLock lock(parts_->monitor);
  parts_->pins.refresh(lock, top);
}

}  // namespace ferry::detail
