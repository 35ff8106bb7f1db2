#pragma once

#include <filesystem>
#include <map>
#include <set>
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

/// The directories that exist only in this mount namespace, each with the names that it has.
using PrivateDirectories = std::map<std::filesystem::path, std::set<std::filesystem::path>>;

/// After enter_namespaces(): mounts FUSE on each directory, which need not exist. Returns the
/// devices, and fills `made`.
std::vector<detail::Descriptor> mount_privately(
    const std::vector<std::filesystem::path>& directories, PrivateDirectories& made);
/// The paths in `made` that have appeared since, and end with the namespace.
std::vector<std::filesystem::path> new_names_in(const PrivateDirectories& made);

}  // namespace ferry::launch
