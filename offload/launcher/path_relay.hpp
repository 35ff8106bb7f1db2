#pragma once

#include "fsapi/frontends/paths/local_paths.hpp"

namespace ferry::detail {

/// Starts a relay for this process's local paths, on a new temporary directory. Failures throw.
LocalPaths::Relayed start_path_relay();

/// The same for a confined worker, which cannot mount: asks the relay that its launcher has
/// started.
LocalPaths::Relayed ask_sandbox_for_path_relay();

}  // namespace ferry::detail
