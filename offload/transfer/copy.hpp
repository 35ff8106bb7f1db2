#pragma once

#include <vector>

#include "offload/volumes/volume_path.hpp"

namespace ferry::detail {

struct CopyResult {
  std::uint64_t files = 0;
  std::uint64_t directories = 0;
  std::uint64_t bytes = 0;
  std::vector<std::string> skipped;   ///< Symlinks and special files inside a tree.
  std::vector<std::string> warnings;  ///< Of changes that wait for a store, and of conflicts.
};

/// Copies a file, or if `recursive` also a tree, to `to` or into it if that is a directory. Each
/// file appears whole or not at all. The first failure ends the copy and is thrown; the files that
/// were finished by then stay.
CopyResult copy(const VolumePath& from, const VolumePath& to, bool recursive);

}  // namespace ferry::detail
