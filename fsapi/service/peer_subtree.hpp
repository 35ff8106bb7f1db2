#pragma once

#include "fsapi/backends/peer/peer_file_system.hpp"
#include "fsapi/service/subtree.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// A directory of another node. It connects a cache when it is first used. A subdirectory that is
/// opened here uses the cache of the directory that it was opened from.
class PeerSubtree final : public Subtree {
 public:
  PeerSubtree(PeerFileSystem::Dependencies caches, ServedGrant grant,
              Access access = Access::read_write, Root shared_root = {nullptr, root_ino});

  Root root() override;
  void notice_stale_inode() override;
  void log_to(const std::shared_ptr<OfflineLog>& log, const std::string& name,
              bool can_work_offline) override;
  ServedGrant grant() override { return grant_; }
  std::shared_ptr<Subtree> below(const Root& from, Ino directory, const std::string& path,
                                 Access access) override;
  ServedGrant connect() override;

 private:
  const PeerFileSystem::Dependencies caches_;
  const ServedGrant grant_;
  Mutex mutex_;
  PeerFileSystem::Settings settings_ FERRY_GUARDED_BY(mutex_);
  Root root_ FERRY_GUARDED_BY(mutex_);  ///< It has no file system until it is used.
};

}  // namespace ferry::detail
