#pragma once

#include "ferry/node_options.hpp"

namespace ferry::cli {

/// Runs a node until SIGINT or SIGTERM. Call it before any other thread exists. Failures throw.
void serve(NodeOptions options);

/// Runs a node for commands, until the last has ended. Returns the exit status.
int serve_on_demand(const std::filesystem::path& data);

}  // namespace ferry::cli
