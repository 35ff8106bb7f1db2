// Finding files on the home's disk.
#pragma once

#include <cstdint>
#include <filesystem>
#include <string>
#include <vector>

#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

enum class Symlinks : bool { follow, refuse };

/// Opens `path` without leaving `root`. If it cannot, the result is empty and errno says why.
Descriptor open_beneath(const Descriptor& root, const std::string& path, int flags,
                        std::uint32_t permissions = 0, Symlinks symlinks = Symlinks::follow);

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
