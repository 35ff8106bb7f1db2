#pragma once

#include "fsapi/backends/export/export_servers.hpp"

namespace ferry::detail {

/// Grants `directory`, an inode of the FileSystem that was exported, by itself. `path` is for
/// messages. `access` is never more than the export's.
using GrantInode =
    std::function<ServedGrant(Ino directory, const std::string& path, Access access)>;

/// Serves any file system to one cache, for as long as any node has the grant. The cache gets no
/// delegations, and so asks for everything. With a null `grant_directory`, no directory can be
/// granted by itself.
ServedGrant export_file_system(ExportServers& servers, std::shared_ptr<FileSystem> files,
                               ExportSettings settings, GrantInode grant_directory);

}  // namespace ferry::detail
