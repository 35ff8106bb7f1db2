// ferry doctor: checks this machine and each peer, and names the next step for what is wrong.
#pragma once

#include "actors/runtime/runtime.hpp"
#include "ferry/node_options.hpp"
#include "offload/commands/command_table.hpp"

namespace ferry::detail {

/// Starts the actor that answers the doctors of this node's peers.
void answer_doctors(Runtime& runtime, const Roster& roster, const NodeOptions& options);

void add_doctor_command(CommandTable& table, Runtime& runtime, const Roster& roster,
                        const NodeOptions& options);

}  // namespace ferry::detail
