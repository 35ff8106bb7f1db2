#pragma once

#include "actors/protocol/effects.hpp"
#include "fsapi/backends/export/export_servers.hpp"

namespace ferry::detail {

/// Starts the `ferry.directory` actor of one granted directory of this node. It starts a server for
/// each cache that asks, by `connect`, and it answers what directory_call.hpp describes. It never
/// waits. `secret` is empty, or the actor's from an earlier run.
Instance spawn_directory_actor(Runtime& runtime, ExportServers& servers, const std::string& name,
                               std::function<ServedGrant()> connect, const Secret& secret);

}  // namespace ferry::detail
