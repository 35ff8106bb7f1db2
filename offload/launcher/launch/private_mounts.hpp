#pragma once

#include <filesystem>
#include <vector>

#include "persistence/base/descriptor.hpp"

namespace ferry::launch {

// Failures throw std::system_error.

/// Enters new user and mount namespaces, as the same user, and those of `further_kinds`.
void enter_namespaces(int further_kinds);

/// Call it after enter_namespaces(): a device can be mounted only in the one that it was opened in.
std::vector<detail::Descriptor> open_fuse_devices(std::size_t count);
void mount_fuse(const std::vector<std::filesystem::path>& directories,
                const std::vector<detail::Descriptor>& devices);

/// Enters the namespaces and mounts FUSE on each directory, which need not exist. Returns the
/// devices.
std::vector<detail::Descriptor> mount_privately(
    const std::vector<std::filesystem::path>& directories);

}  // namespace ferry::launch
