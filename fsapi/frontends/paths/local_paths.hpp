#pragma once

#include "fsapi/frontends/fuse/mount.hpp"
#include "fsapi/frontends/paths/shown_trees.hpp"
#include "fsapi/service/path_server.hpp"

namespace ferry::detail {

/// Serves a node's local paths through one FUSE mount, which it makes when the first is asked for.
/// Where there can be no mount, what is on this node's own disk is given by its real path.
class LocalPaths final : public PathServer {
 public:
  /// A mount whose requests come by way of another process: see offload/launcher/launch/relay.hpp.
  struct Relayed {
    std::filesystem::path directory;
    Descriptor socket;
    std::shared_ptr<void> relay;  ///< It is destroyed after the socket is closed.
  };

  /// `mount` throws if it cannot. It is then called again for the next path.
  LocalPaths(std::function<Relayed()> mount, std::shared_ptr<WalIndexes> wal_indexes)
      : make_mount_(std::move(mount)),
        trees_(std::make_shared<ShownTrees>(std::move(wal_indexes))) {}

  std::unique_ptr<LocalPath> show(Subtree& directory) override;
  std::unique_ptr<LocalPath> show(Session& file) override;

  /// Unmounts. Call it once the runtime has shut down, so that no request still waits for a peer.
  void stop();

 private:
  Result<std::filesystem::path> mount_point();

  const std::function<Relayed()> make_mount_;
  const std::shared_ptr<ShownTrees> trees_;
  Mutex mutex_;
  bool has_stopped_ FERRY_GUARDED_BY(mutex_) = false;
  Relayed relayed_ FERRY_GUARDED_BY(mutex_);
  std::optional<Mount> mount_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
