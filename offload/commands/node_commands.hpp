// The commands that describe a node and change its peers. They also answer if only the data
// directory is open.
#pragma once

#include "offload/commands/command_table.hpp"
#include "offload/commands/node_reporter.hpp"
#include "offload/commands/peer_manager.hpp"

namespace ferry::detail {

/// Adds status, ps and peers, `own ps` and `own peers` for the node's siblings, and `remotes`, from
/// which a command draws its progress line.
void add_report_commands(CommandTable& table, const NodeReporter& reporter);

/// Adds invite, join, address, allow, deny and forget.
void add_pairing_commands(CommandTable& table, const PeerManager& peers,
                          const NodeReporter& reporter);

}  // namespace ferry::detail
