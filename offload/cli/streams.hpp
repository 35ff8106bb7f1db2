#pragma once

#include "offload/cli/job_client.hpp"
#include "offload/cli/signals.hpp"

namespace ferry::cli {

/// Joins this process's standard streams and signals to the program of an exec. Returns the last
/// message, once all output has been written.
detail::ControlMessage relay_streams(JobClient& job, Signals& signals);

}  // namespace ferry::cli
