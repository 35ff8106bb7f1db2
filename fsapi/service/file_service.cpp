#include "fsapi/service/file_service.hpp"

#include "actors/runtime/runtime.hpp"
#include "fsapi/backends/memory/memory_body.hpp"
#include "fsapi/cache/cache_memory.hpp"
#include "fsapi/cache/rescuer.hpp"
#include "fsapi/delegations/client/retained_cache.hpp"
#include "fsapi/service/local_subtree.hpp"
#include "fsapi/session/detached/task_blocks.hpp"

namespace ferry::detail {
namespace {

/// A grant as a checkpoint has it. This is a stored format.
using SavedGrant = std::variant<SavedFile, SavedDirectory>;

class VolumeFiles final : public FileSources {
 public:
  VolumeFiles(std::shared_ptr<StoreVolumes> stores, std::shared_ptr<Checkpointer> memory)
      : stores_(std::move(stores)), memory_(std::move(memory)) {}

  std::shared_ptr<Body> reopen_body(const FileLocation& location) override {
    if (!location.path.starts_with(memory_mark)) return nullptr;
    auto [volume, ino] = find_saved(*memory_, location.path);
    return open_memory_body(std::move(volume), ino);
  }
  Backed backing_of(const std::filesystem::path& path, int access_mode) override {
    return stores_ ? stores_->backing_of(path, access_mode) : Backed();
  }
  std::optional<SessionImage> open_directly(const StoreSource& source) override {
    return stores_ ? stores_->open_directly(source) : std::nullopt;
  }

 private:
  std::shared_ptr<StoreVolumes> stores_;
  std::shared_ptr<Checkpointer> memory_;
};

}  // namespace

FileService::FileService(Runtime& runtime, Store& store, const Settings& settings)
    : runtime_(runtime),
      settings_(settings),
      old_leases_(runtime, store),
      cache_memory_(std::make_shared<CacheMemory>(settings.cache_bytes)),
      undo_log_(std::make_shared<UndoLog>(store)),
      rescuer_(std::make_shared<Rescuer>(cache_memory_, settings.rescued)),
      content_({runtime.id(), settings.open_content_store,
                [&runtime](const NodeId& peer) {
                  const auto link = runtime.link_to(peer);
                  using Rates = content::ContentCache::Rates;
                  // Where bytes cost money, hashing pays however fast the link is.
                  return link.is_metered ? Rates() : Rates{link.rate_out, link.rate_in};
                }}),
      open_files_({runtime, delegations_, old_leases_, locks_, cache_memory_, watcher_,
                   incomplete_files_, undo_log_, content_}),
      recovery_(runtime.ref_table(), open_files_, *undo_log_, old_leases_),
      disk_parts_{runtime, open_files_, delegations_, locks_, watcher_, incomplete_files_},
      servers_(runtime, delegations_, old_leases_, content_),
      directories_(disk_parts_, servers_,
                   {runtime, cache_memory_, std::make_shared<RetainedCache>(cache_memory_),
                    rescuer_, peer_losses_, node_stop_, handovers_, content_}) {
  open_files_.caches().rescue_with(rescuer_);
  open_files_.configure({settings.consistency, settings.mirrors, settings.kept, settings.mounts,
                         std::make_shared<VolumeFiles>(settings.stores, settings.memory)});
}

void FileService::log_unconfirmed_changes(Time deadline) {
  const CancellationScope in_time(CancellationScope::after(
      std::chrono::ceil<std::chrono::milliseconds>(deadline - Clock::now())));
  node_stop_->peer_lost({}, {Errc::shut_down, "its node has stopped"});
  await_handovers();
}

void FileService::set_cache_share(std::size_t bytes) {
  auto& memory = *cache_memory_;
  const MutexLock lock(memory.mutex);
  memory.budget.set_share(bytes);
}

void FileService::peer_lost(const NodeId& peer, const Error& cause) {
  peer_losses_->peer_lost(peer, cause);
  open_files_.peer_lost(peer, cause);
}

std::string FileService::describe(const RemoteRef& grant) {
  if (const auto file = FileRecovery::describe(grant)) return encode(SavedGrant(*file)).bytes;
  const auto directory = LocalSubtree::of(grant);
  return directory ? encode(SavedGrant(directory->save())).bytes : "";
}

Result<RemoteRef> FileService::revive(const Address& grant, const std::string& description) try {
  // A task that is loaded a second time has some of its grants already.
  if (auto known = runtime_.ref_table().find(grant); known->object) return known;
  const auto saved = value_or_throw(decode<SavedGrant>(description));
  if (const auto* file = std::get_if<SavedFile>(&saved)) return recovery_.revive(*file, grant);
  const auto& directory = std::get<SavedDirectory>(saved);
  const auto subtree = std::dynamic_pointer_cast<LocalSubtree>(reopen(directory));
  return subtree->grant_again(grant.secret, directory.server).grant;
} catch (const Error& error) {
  return tl::unexpected(error);
}

std::shared_ptr<Subtree> FileService::reopen(const SavedDirectory& saved) {
  if (saved.source && *saved.source == memory_mark) {
    auto [volume, top] = find_saved(*settings_.memory, saved.name);
    return directories_.in_memory(std::move(volume), saved.access, top);
  }
  if (saved.source) {
    const auto& key = *saved.source;
    return directories_.in_store({settings_.stores->reopen(key), key, saved.name}, saved.access);
  }
  if (!saved.location) throw Error(Errc::not_found, saved.name + " was removed while it was open");
  // Or a directory on a disk that is away would pass for one that was removed.
  settings_.mounts.check(saved.location->path);
  return directories_.on_disk(value_or_throw(saved.location->open(O_PATH | O_DIRECTORY, {})),
                              saved.name, saved.access, {saved.policy, saved.relaxation});
}

Result<> FileService::recall_writes(const Address& task) { return recovery_.recall_writes(task); }

Result<Store::Change> FileService::prepare(const Address& task,
                                           const std::vector<RemoteRef>& grants) {
  return recovery_.prepare(task, grants);
}

std::unique_ptr<Incarnation::Blocks> FileService::restore_blocks(const SavedBlocks& saved) {
  return std::make_unique<TaskBlocks>(saved);
}

Result<> FileService::write_blocks(const Address& task, Epoch epoch, const Payload& dirty) {
  return as_result([&] { write_dirty_blocks(open_files(), {task_key(task), epoch}, dirty); });
}

void FileService::committed(const Address& task, bool has_ended) {
  recovery_.committed(task, has_ended);
}

Result<> FileService::roll_back(const Address& task, Epoch epoch) {
  return recovery_.roll_back(task, epoch);
}

}  // namespace ferry::detail
