#include "fsapi/service/local_subtree.hpp"

#include "actors/runtime/runtime.hpp"
#include "fsapi/backends/disk/disk_file_system.hpp"
#include "fsapi/backends/disk/export_disk.hpp"
#include "fsapi/backends/export/uncached_export.hpp"
#include "fsapi/backends/memory/memory_file_system.hpp"
#include "fsapi/backends/store/store_file_system.hpp"
#include "fsapi/service/directory_actor.hpp"
#include "fsapi/vfs/granted.hpp"

namespace ferry::detail {
namespace {

using OnDisk = std::shared_ptr<DiskFileSystem>;
using InStore = std::shared_ptr<StoreFileSystem>;
using InMemory = std::shared_ptr<MemoryFileSystem>;

struct DirectoryGrant final : Granted {
  DirectoryGrant(std::shared_ptr<LocalSubtree> granted, Instance server)
      : subtree(std::move(granted)), actor(server) {}
  DirectoryGrant(const DirectoryGrant&) = delete;
  DirectoryGrant& operator=(const DirectoryGrant&) = delete;
  ~DirectoryGrant() override { subtree->runtime().retire(actor); }

  std::shared_ptr<LocalSubtree> subtree;
  Instance actor;
};

}  // namespace

LocalSubtree::LocalSubtree(Runtime& runtime, ExportServers& servers, Backend backend,
                           Settings settings)
    : Subtree(runtime.shared_from_this(), settings.access),
      servers_(servers),
      backend_(std::move(backend)),
      settings_(std::move(settings)) {}

std::shared_ptr<LocalSubtree> LocalSubtree::of(const RemoteRef& grant) {
  const auto* granted = Granted::as<DirectoryGrant>(grant);
  return granted != nullptr ? granted->subtree : nullptr;
}

SavedDirectory LocalSubtree::save() {
  SavedDirectory saved{.access = access(),
                       .policy = settings_.consistency.policy,
                       .relaxation = settings_.consistency.relaxation};
  const auto describe = Overloaded{
      [&](const OnDisk& disk) {
        saved.location = FileLocation::of(disk->root().get());
        saved.name = settings_.name;
      },
      [&](const InStore& store) {
        saved.name = store->directory().top;
        saved.source = {store->directory().key};
      },
      [&](const InMemory& memory) {
        saved.location = FileLocation{memory->volume().directory()};
        saved.name = memory->saved_root();
        saved.source = {memory_mark};
      },
  };
  std::visit(describe, backend_);
  const MutexLock lock(mutex_);
  saved.server = actor_.secret;
  return saved;
}

std::optional<std::filesystem::path> LocalSubtree::path_on_disk() const {
  if (const auto* memory = std::get_if<InMemory>(&backend_)) return (*memory)->volume().directory();
  const auto* disk = std::get_if<OnDisk>(&backend_);
  const auto location = disk != nullptr ? FileLocation::of((*disk)->root().get()) : std::nullopt;
  if (!location) return std::nullopt;
  return location->path;
}

ServedGrant LocalSubtree::grant_again(const Secret& old_grant, const Secret& old_server) {
  const MutexLock lock(mutex_);
  if (auto grant = grant_.lock()) return {std::move(grant), actor_};
  const auto self = shared_from_this();
  const auto actor = spawn_directory_actor(
      runtime(), servers_, settings_.name, [self] { return self->connect(); }, old_server);
  const std::shared_ptr<Granted> granted = std::make_shared<DirectoryGrant>(self, actor);
  ServedGrant served{runtime().ref_table().create(granted, old_grant), actor.actor};
  grant_ = served.grant;
  actor_ = served.server;
  return served;
}

Subtree::Root LocalSubtree::root() {
  return std::visit([](const auto& file_system) { return Root{file_system}; }, backend_);
}

std::shared_ptr<Subtree> LocalSubtree::below(const Root& /*from*/, Ino directory,
                                             const std::string& path, Access access) {
  const auto subtree_of = [&](const auto& file_system) {
    return Backend(file_system->subtree(directory));
  };
  return with_backend(std::visit(subtree_of, backend_), path, access);
}

std::shared_ptr<Subtree> LocalSubtree::with_backend(Backend backend, const std::string& path,
                                                    Access access) const {
  Settings settings{std::filesystem::path(settings_.name) / path,
                    std::min(access, settings_.access), settings_.consistency};
  return std::make_shared<LocalSubtree>(runtime(), servers_, std::move(backend),
                                        std::move(settings));
}

ServedGrant LocalSubtree::connect() {
  const ExportSettings settings{settings_.name, access(), settings_.consistency};
  const auto self = shared_from_this();
  if (const auto* disk = std::get_if<OnDisk>(&backend_)) {
    const auto grant_subtree = [self](OnDisk below, const std::string& path, Access access) {
      return self->with_backend(std::move(below), path, access)->grant();
    };
    return export_disk(servers_, (*disk)->access().parts(), (*disk)->root(), settings,
                       grant_subtree, {});
  }
  const auto grant_inode = [self](Ino directory, const std::string& path, Access access) {
    return self->below({}, directory, path, access)->grant();
  };
  return export_file_system(servers_, root().file_system, settings, grant_inode);
}

std::shared_ptr<FileSystem> LocalSubtree::open_for_programs(const OnWarning& on_warning) {
  if (const auto* memory = std::get_if<InMemory>(&backend_)) return (*memory)->subtree(root_ino);
  const auto* store = std::get_if<InStore>(&backend_);
  if (store == nullptr) return nullptr;
  auto own = (*store)->subtree(root_ino);
  own->serve_programs(on_warning);
  return own;
}

}  // namespace ferry::detail
