// The commands on a node's peers and actors. They also answer if only the data directory is open.
#pragma once

#include "offload/commands/command_table.hpp"
#include "offload/commands/node_reporter.hpp"
#include "offload/commands/peer_manager.hpp"

namespace ferry::detail {

class AutoPlacement;

/// Adds status, ps and peers, and `remotes`, from which a command draws its progress line.
void add_report_commands(CommandTable& table, const NodeReporter& reporter);

/// Adds invite, join and forget.
void add_pairing_commands(CommandTable& table, const PeerManager& peers,
                          const NodeReporter& reporter);

struct ActorCommandServices {
  std::filesystem::path data;  ///< The data directory, for messages.
  const Roster& roster;
  Runtime* runtime;          ///< Null if only the data directory is open.
  AutoPlacement* placement;  ///< Null if `runtime` is.
  pool::Member* member;      ///< Null unless the node is a member of a pool.
};

/// Adds move, stop and drain.
void add_actor_commands(CommandTable& table, const ActorCommandServices& services);

}  // namespace ferry::detail
