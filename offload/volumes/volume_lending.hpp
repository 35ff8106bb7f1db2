// One node of a device holds its remote volumes, memory volumes and locker. The others use those
// through that node, as they would a peer's share.
#pragma once

#include "offload/volumes/volume_resolver.hpp"

namespace ferry::detail {

/// Lets the device's other nodes open volumes here. Both arguments must last until the runtime has
/// shut down.
void lend_volumes(Runtime& runtime, const VolumeResolver& volumes);

/// Opens `text` on `lender`, or with `is_offline` the offline cache of that path in a share. If
/// that node ends, the files that are open fail, and the directory goes on with what `reopen`
/// returns. Failures throw.
Directory borrow_volume(const VolumeResolver::Services& node, const NodeId& lender,
                        const std::string& text, const ClientContext& client,
                        std::function<Directory()> reopen, bool is_offline = false);

}  // namespace ferry::detail
