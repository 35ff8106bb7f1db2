#pragma once

#include <filesystem>
#include <vector>

#include "persistence/base/descriptor.hpp"

namespace ferry::launch {

/// Enters new user and mount namespaces, as the same user, and mounts FUSE on each directory, which
/// need not exist. Returns the devices. Failures throw std::system_error.
std::vector<detail::Descriptor> mount_privately(
    const std::vector<std::filesystem::path>& directories);

}  // namespace ferry::launch
