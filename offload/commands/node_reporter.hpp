#pragma once

#include <nlohmann/json_fwd.hpp>

#include "actors/identity/roster.hpp"
#include "ferry/node_options.hpp"
#include "offload/commands/running_commands.hpp"

namespace ferry::detail {

class Checkpointer;
class DeviceDirectory;
class OpenFiles;
class RemoteVolumes;
class Runtime;
class Siblings;
class Workers;
struct OfflineCacheReport;
namespace pool {
class Member;
}

/// Describes a node in JSON, for the commands and the status page. Any thread may call it.
class NodeReporter {
 public:
  struct Sources {
    const NodeOptions& options;
    DeviceDirectory& directory;
    const Siblings& siblings;
    const RunningCommands& commands;
    const Roster& roster;
    RemoteVolumes& remote_volumes;
    Checkpointer& memory;
    Runtime* runtime;            ///< Null if only the data directory is open.
    OpenFiles* files;            ///< Null if `runtime` is.
    const pool::Member* member;  ///< Null unless the node is a member of a pool.
    std::string address;         ///< Where the node listens, if it does.
    bool runs_programs;
    const Workers* workers;  ///< Null unless the node has workers.
    std::function<std::vector<Share>()> shares;
  };

  explicit NodeReporter(Sources sources) : node_(std::move(sources)) {}

  // What ferry status, ps and peers print under --json.
  [[nodiscard]] nlohmann::ordered_json status() const;
  [[nodiscard]] nlohmann::ordered_json actors() const;
  [[nodiscard]] nlohmann::ordered_json peers() const;
  // Those cover all nodes of the device. These are this node's parts of them.
  [[nodiscard]] nlohmann::ordered_json own_caches() const;
  [[nodiscard]] nlohmann::ordered_json own_actors() const;
  [[nodiscard]] nlohmann::ordered_json own_peers() const;

  [[nodiscard]] nlohmann::ordered_json peer(const PeerRecord& peer) const;
  /// A warning for each of the rights that would be of no use, as this running node lacks it.
  [[nodiscard]] std::vector<std::string> unoffered(const RightsChange& named) const;
  /// The remote volumes that are in use, and their cache.
  [[nodiscard]] nlohmann::ordered_json remote_volumes() const;

 private:
  [[nodiscard]] nlohmann::ordered_json caches() const;

  Sources node_;
};

/// The names of a remote volume's modes, in the order of LinkMode.
inline constexpr std::array link_mode_names{"auto", "strong", "weak", "disconnected"};

nlohmann::ordered_json describe_volume(const std::string& name, const OfflineCacheReport& report);

}  // namespace ferry::detail
