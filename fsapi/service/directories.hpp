#pragma once

#include <filesystem>

#include "fsapi/backends/disk/export_disk.hpp"
#include "fsapi/backends/peer/peer_file_system.hpp"
#include "fsapi/backends/store/store_directory.hpp"
#include "fsapi/service/subtree.hpp"
#include "persistence/base/descriptor.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

class ExportServers;
class MemoryFs;
struct DiskParts;

/// Makes a node's subtrees, and the caches and servers behind those that cross a link. Any thread
/// may call it. Failures throw.
class Directories {
 public:
  Directories(const DiskParts& parts, ExportServers& servers, PeerFileSystem::Dependencies caches);

  [[nodiscard]] const PeerFileSystem::Dependencies& caches() const { return caches_; }

  /// The tree below `path` on this node's disk.
  std::shared_ptr<Subtree> on_disk(const std::filesystem::path& path, Access access,
                                   const Consistency& consistency = {});
  /// The same for a directory that is open. `name` is for messages.
  std::shared_ptr<Subtree> on_disk(Descriptor root, const std::string& name, Access access,
                                   const Consistency& consistency);
  std::shared_ptr<Subtree> in_store(StoreDirectory directory, Access access);
  std::shared_ptr<Subtree> in_memory(std::shared_ptr<MemoryFs> volume, Access access,
                                     Ino top = root_ino);
  /// The subtree of a grant that has come in a message or a checkpoint.
  std::shared_ptr<Subtree> import(ServedGrant grant);

  /// Serves the tree below `root` to one cache, for as long as any node has the grant.
  ServedGrant serve_disk(const Descriptor& root, const std::string& name, Access access,
                         const Hidden& hidden = {});
  /// For a mount or a program: a cache of the tree that `connect` gives. That is called again after
  /// the tree's home has been lost. `name` is for messages. `on_loss` hears of changes that the
  /// home could not make, and must not call the cache. Past `most_inodes`, those that are not in
  /// use are forgotten.
  std::shared_ptr<FileSystem> open_cache(std::string name, std::function<ServedGrant()> connect,
                                         std::function<void(const Error&)> on_loss = nullptr,
                                         std::size_t most_inodes = limits::cached_inodes);

 private:
  const DiskParts& parts_;
  ExportServers& servers_;
  PeerFileSystem::Dependencies caches_;
  Mutex mutex_;
  /// By grant, so that all copies of another node's directory share one cache.
  std::map<Address, std::weak_ptr<Subtree>> imported_ FERRY_GUARDED_BY(mutex_);
  std::size_t sweep_at_ FERRY_GUARDED_BY(mutex_) = 0;
};

/// How a Directory that is being unpacked, and so has only a Runtime, finds its node's Directories.
class DirectoriesOwner {
 public:
  virtual ~DirectoriesOwner() = default;
  virtual Directories& directories() = 0;
};

}  // namespace ferry::detail
