// Finding files on the home's disk.
#pragma once

#include <vector>

#include "fsapi/delegations/server/delegation_table.hpp"
#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

enum class Symlinks : bool { follow, refuse };

/// Opens `path` without leaving `root`. If it cannot, the result is empty and errno says why.
Descriptor open_beneath(const Descriptor& root, const std::string& path, int flags,
                        std::uint32_t permissions = 0, Symlinks symlinks = Symlinks::follow);

/// With their inode numbers, and without "." and "..". It stops once it has more than `enough`.
std::vector<std::pair<std::string, std::uint64_t>> names_in(const Descriptor& directory,
                                                            const std::string& action,
                                                            std::size_t enough = SIZE_MAX);

/// To read all that is in `directory`.
DelegationTable::Needs needs_to_list(const Descriptor& directory);

}  // namespace ferry::detail
