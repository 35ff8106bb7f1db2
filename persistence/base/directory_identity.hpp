// What tells one directory from another that has taken its path. None of it writes to the disk.
#pragma once

#include <filesystem>
#include <string>

#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

/// statfs()'s f_type for ZFS, which the kernel's headers lack.
inline constexpr std::uint32_t zfs_magic = 0x2fc12fc1;

/// What the file system knows of an open directory that outlasts a reboot, a move to another port
/// and a new device number: its disk's UUID, its inode and its time of birth, as far as that file
/// system keeps them. It is text, one KEY=VALUE a line, and may be stored. Failures throw.
std::string identity_of(const Descriptor& directory);

/// Whether two identities agree in every key that both have. A newer kernel may give more keys.
bool is_same_directory(const std::string& one, const std::string& other);

/// Whether something is mounted at `path`, which must be absolute and free of symlinks.
bool is_mount_point(const std::filesystem::path& path);

/// Whether a directory is missing or has no entries.
bool holds_nothing(const std::filesystem::path& directory);

}  // namespace ferry::detail
