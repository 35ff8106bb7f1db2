#pragma once

#include <filesystem>

#include "fsapi/volumes/volume.hpp"

namespace ferry::detail {

/// The tree below `path` on this node's disk. The kernel confines every path to it.
std::shared_ptr<Volume> open_local_volume(Runtime& runtime, const std::filesystem::path& path,
                                          Access access, const Consistency& consistency = {});

/// Makes `grant` again.
RemoteRef revive_local_volume(Runtime& runtime, const SavedVolume& saved, const Address& grant);

}  // namespace ferry::detail
