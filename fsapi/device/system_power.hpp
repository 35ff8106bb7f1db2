// What the system says of the charger, the battery and a metered link. What a source does not say
// is left empty.
#pragma once

#include <filesystem>

#include "ferry/locker_options.hpp"

namespace ferry::detail {

/// From sysfs and the routing table below `root`.
Power power_from_kernel(const std::filesystem::path& root = "/");

/// From UPower and NetworkManager. It waits up to a second and a quarter for them.
Power power_from_services();

}  // namespace ferry::detail
