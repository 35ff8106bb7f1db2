#pragma once

#include "offload/cli/node_link.hpp"
#include "offload/cli/signals.hpp"

namespace ferry::cli {

/// Joins this process's standard streams and signals to the program of an exec. Returns the last
/// note, once all output has been written.
detail::Note relay_streams(NodeLink& link, Signals& signals);

}  // namespace ferry::cli
