#pragma once

#include "fsapi/backends/disk/disk_inodes.hpp"

namespace ferry::detail {

/// What `change` would touch on the disk, as things stand. It does not throw.
WriteSet write_set_on_disk(DiskInodes& inodes, const delegations::Operation& change);

}  // namespace ferry::detail
