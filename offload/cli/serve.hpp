#pragma once

#include "ferry/node_options.hpp"

namespace ferry::cli {

/// Runs a node until SIGINT or SIGTERM. Call it before any other thread exists. Failures throw.
void serve(const NodeOptions& options);

}  // namespace ferry::cli
