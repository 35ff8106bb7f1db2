#pragma once

#include "offload/commands/command_table.hpp"

namespace ferry::detail {

class JobProvider;

/// Adds jobs.
void add_job_commands(CommandTable& table, JobProvider& provider);

}  // namespace ferry::detail
