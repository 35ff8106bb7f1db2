#pragma once

#include "ferry/node_options.hpp"
#include "offload/status/html.hpp"

namespace ferry::detail {

class MountedCaches;
class RemoteVolumes;
class Roster;
class Siblings;
class VolumeResolver;

struct PageQuery {
  std::string volume;  ///< The volume that the file browser is in, if any.
  std::string path;
  bool is_live = false;  ///< Whether the page refreshes itself.
};

/// The part of the status page that lists the node's volumes and their files.
class FileBrowser {
 public:
  struct Services {
    const NodeOptions& options;
    const Roster& roster;
    const VolumeResolver& volumes;
    RemoteVolumes& remote_volumes;
    MountedCaches& mounted;
    const Siblings& siblings;
  };

  explicit FileBrowser(const Services& services) : node_(services) {}

  /// A failure is shown in the result, and not thrown.
  [[nodiscard]] Html show(const PageQuery& query) const;

 private:
  Services node_;
};

}  // namespace ferry::detail
