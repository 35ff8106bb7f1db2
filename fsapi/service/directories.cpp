#include "fsapi/service/directories.hpp"

#include "actors/runtime/runtime.hpp"
#include "fsapi/backends/disk/disk_file_system.hpp"
#include "fsapi/backends/disk/export_disk.hpp"
#include "fsapi/backends/memory/memory_file_system.hpp"
#include "fsapi/backends/store/store_file_system.hpp"
#include "fsapi/service/local_subtree.hpp"
#include "fsapi/service/peer_subtree.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {

Directories::Directories(const DiskParts& parts, ExportServers& servers,
                         PeerFileSystem::Dependencies caches)
    : parts_(parts), servers_(servers), caches_(std::move(caches)) {}

std::shared_ptr<Subtree> Directories::on_disk(const std::filesystem::path& path, Access access,
                                              const Consistency& consistency) {
  Descriptor root(::open(path.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC));
  if (!root) throw Error::from_errno(errno, "cannot open directory " + path.string());
  return on_disk(std::move(root), path, access, consistency);
}

std::shared_ptr<Subtree> Directories::on_disk(Descriptor root, const std::string& name,
                                              Access access, const Consistency& consistency) {
  return std::make_shared<LocalSubtree>(parts_.runtime, servers_,
                                        std::make_shared<DiskFileSystem>(parts_, std::move(root)),
                                        LocalSubtree::Settings{name, access, consistency});
}

std::shared_ptr<Subtree> Directories::in_store(StoreDirectory directory, Access access) {
  LocalSubtree::Settings settings{join_path(directory.key, directory.top), access};
  StoreFileSystem::Dependencies node{parts_.runtime.shared_from_this(), parts_.open_files,
                                     parts_.locks};
  return std::make_shared<LocalSubtree>(
      parts_.runtime, servers_,
      std::make_shared<StoreFileSystem>(std::move(node), std::move(directory)),
      std::move(settings));
}

std::shared_ptr<Subtree> Directories::in_memory(std::shared_ptr<MemoryFs> volume, Access access,
                                                Ino top) {
  LocalSubtree::Settings settings{memory_mark + volume->directory().string(), access};
  return std::make_shared<LocalSubtree>(
      parts_.runtime, servers_,
      std::make_shared<MemoryFileSystem>(parts_.runtime.shared_from_this(), parts_.open_files,
                                         std::move(volume), top),
      std::move(settings));
}

std::shared_ptr<Subtree> Directories::import(ServedGrant grant) {
  if (auto own = LocalSubtree::of(grant.grant)) return own;
  const MutexLock lock(mutex_);
  if (imported_.size() >= sweep_at_) {
    std::erase_if(imported_, [](const auto& entry) { return entry.second.expired(); });
    sweep_at_ = 64 + 2 * imported_.size();
  }
  auto& entry = imported_[grant.server];
  auto subtree = entry.lock();
  // After the home has restarted, the same grant comes with a new reference, which must be kept.
  if (!subtree || subtree->grant().grant != grant.grant) {
    entry = subtree = std::make_shared<PeerSubtree>(caches_, std::move(grant));
  }
  return subtree;
}

ServedGrant Directories::serve_disk(const Descriptor& root, const std::string& name, Access access,
                                    const Hidden& hidden) {
  return export_disk(servers_, parts_, root, {name, access}, nullptr, hidden);
}

std::shared_ptr<FileSystem> Directories::open_cache(std::string name,
                                                    std::function<ServedGrant()> connect,
                                                    std::function<void(const Error&)> on_loss,
                                                    std::size_t most_inodes) {
  auto cache = PeerFileSystem::open(
      caches_, {std::move(name), std::move(connect), std::move(on_loss), most_inodes});
  cache->connect_now();
  return cache;
}

}  // namespace ferry::detail
