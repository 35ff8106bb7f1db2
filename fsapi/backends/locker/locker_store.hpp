#pragma once

#include "fsapi/backends/store/cache/offline_cache.hpp"

namespace ferry::detail::locker {

class Device;

/// The locker as a store behind a remote volume, which adds the file cache, the log of offline
/// changes and the handling of conflicts. `device` must last until that volume has stopped.
OfflineCache::Connection connection_to(Device& device);

}  // namespace ferry::detail::locker
