#pragma once

#include "fsapi/vfs/exclusions.hpp"
#include "offload/transfer/volume_access.hpp"

namespace ferry::detail {

struct Removal {
  std::uint64_t removed = 0;
  std::vector<std::string> failures;
};

/// What a removal leaves alone, with the directories above it. `path` starts from `prefix`.
struct Spared {
  std::string prefix;
  std::function<bool(const std::string& path, const EntryStatus& status)> covers;
};

/// Removes `top`, which has that status, and all below it. It follows no symlink, and goes on past
/// what it cannot remove. An outage or a cancellation is thrown.
Removal remove_tree(const VolumePath& top, const EntryStatus& status, const Spared& spared = {});

}  // namespace ferry::detail
