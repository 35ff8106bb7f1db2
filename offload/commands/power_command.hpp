#pragma once

#include "fsapi/device/power_monitor.hpp"
#include "offload/commands/command_table.hpp"

namespace ferry::detail {

/// Adds `power`. `announce` makes all nodes of the device act on what the user has just said.
void add_power_command(CommandTable& table, PowerMonitor& monitor, std::function<void()> announce);

}  // namespace ferry::detail
