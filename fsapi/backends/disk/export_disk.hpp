#pragma once

#include <filesystem>

#include "fsapi/backends/disk/disk_file_system.hpp"
#include "fsapi/backends/export/export_servers.hpp"
#include "fsapi/vfs/exclusions.hpp"

namespace ferry::detail {

/// Grants `directory`, which is below an exported one, by itself. `path` is for messages. `access`
/// is never more than the export's.
using GrantSubtree = std::function<ServedGrant(std::shared_ptr<DiskFileSystem> directory,
                                               const std::string& path, Access access)>;

/// What is left out of a tree.
struct Hidden {
  std::filesystem::path directory;  ///< It may be empty.
  Exclusions names;
};

/// Serves the directory `root` to one cache, with delegations, for as long as any node has the
/// grant. The directory `hidden`, if any, is left out. No directory can be granted by itself if
/// `grant_directory` is null or anything is hidden.
ServedGrant export_disk(ExportServers& servers, const DiskParts& parts, const Descriptor& root,
                        const ExportSettings& settings, GrantSubtree grant_directory,
                        const Hidden& hidden = {});

}  // namespace ferry::detail
