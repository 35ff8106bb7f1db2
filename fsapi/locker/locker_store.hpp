#pragma once

#include "fsapi/remote/hoard/hoard.hpp"

namespace ferry::detail::locker {

class Device;

/// The locker as a store behind a remote volume, which adds the file cache, the log of offline
/// changes and the handling of conflicts. `device` must last until that volume has stopped.
Hoard::Connection connection_to(Device& device);

}  // namespace ferry::detail::locker
