#pragma once

#include "offload/commands/command_table.hpp"
#include "offload/commands/node_reporter.hpp"

namespace ferry::detail {

class AutoPlacement;

struct ActorCommandServices {
  DeviceDirectory& directory;
  const Siblings& siblings;
  NodeReporter reporter;
  const Roster& roster;
  Runtime* runtime;          ///< Null if only the data directory is open.
  AutoPlacement* placement;  ///< Null if `runtime` is.
  pool::Member* member;      ///< Null unless the node is a member of a pool.
};

/// Adds move, stop and drain. The first two find their actor on any node of the device.
void add_actor_commands(CommandTable& table, const ActorCommandServices& services);

}  // namespace ferry::detail
