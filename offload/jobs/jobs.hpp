// The node's side of ferry mount, run and exec. Each function carries out its job until the job
// ends, `client` goes, or `stop` is readable. Failures throw.
#pragma once

#include "offload/control/channel.hpp"

namespace ferry::detail {

class Directories;
class JobProvider;
class MountedCaches;
class PeerLossWatchers;
class Rescuer;
class Roster;
class Runtime;
class VolumeResolver;
class WalIndexes;
namespace pool {
class Pools;
}

struct MapJobServices {
  const VolumeResolver& volumes;
  Directories& directories;
  MountedCaches& mounted;
  std::shared_ptr<Rescuer> rescuer;
  std::shared_ptr<WalIndexes> wal_indexes;
  /// Runs a command on the node of this device that has the remote and memory volumes.
  std::function<std::string(const std::string&)> run_on_store_holder;
};

/// Serves volumes at directories of this machine, for a mount or a run.
void run_map_job(const MapJobServices& services, const JobRequest& request, ControlChannel& client,
                 const Descriptor& stop);

struct JobRelayServices {
  const Roster& roster;
  Runtime& runtime;
  pool::Pools& pools;
  PeerLossWatchers& peer_losses;
  JobProvider& provider;
};

/// Starts the job of an exec, or finds an earlier one, and follows it. Returns the last message for
/// the command.
ControlMessage relay_job(const JobRelayServices& services, const JobRequest& request,
                         ControlChannel& command, const Descriptor& stop);

}  // namespace ferry::detail
