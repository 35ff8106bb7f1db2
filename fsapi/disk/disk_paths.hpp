// Finding files on the home's disk.
#pragma once

#include <cstdint>
#include <filesystem>
#include <string>
#include <vector>

#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

/// Opens an existing `path` without leaving `root` or following a symlink. If it cannot, the result
/// is empty and errno says why.
Descriptor open_beneath(const Descriptor& root, const std::string& path, int flags);
/// What open_beneath() does where there is no openat2: before Linux 5.6, as on many phones, and
/// under qemu-user. It refuses every "..".
Descriptor open_name_by_name(const Descriptor& root, const std::string& path, int flags);

/// The names in `directory` with their inode numbers, without "." and "..". It stops once it has
/// more than `enough`.
std::vector<std::pair<std::string, std::uint64_t>> names_in(const Descriptor& directory,
                                                            const std::string& action,
                                                            std::size_t enough = SIZE_MAX);

/// Where the open inode is, as far as the kernel knows. It is empty for a path that is too long.
std::filesystem::path absolute_path_of(const Descriptor& opened);

/// Throws EINVAL unless `name` can name one entry of a directory.
void check_entry_name(const std::string& name);

}  // namespace ferry::detail
