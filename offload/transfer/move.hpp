#pragma once

#include "offload/transfer/copy_options.hpp"

namespace ferry::detail {

/// Renames each root, or between two volumes copies it with its metadata and then removes it. A
/// source is removed only if `make_durable` has returned for its target, and if it is still what
/// was copied.
CopyResult move(const std::vector<CopyRoot>& roots, CopyOptions options,
                const std::function<void(const VolumePath& target)>& make_durable);

}  // namespace ferry::detail
