#pragma once

#include <atomic>

#include "fsapi/content/content_store.hpp"
#include "offload/commands/node_reporter.hpp"
#include "offload/commands/peer_manager.hpp"
#include "offload/control/server.hpp"
#include "offload/node/device_volumes.hpp"
#include "offload/status/file_browser.hpp"

namespace ferry::detail {

class AutoPlacement;
class ExecService;
class FileService;
class JobProvider;
class LanSearch;
class LocalPaths;
class PublishedServices;
class ShareService;
class Workers;
struct PoolHooks;

namespace pool {
class SingleServer;
}

/// Takes a node's part in a data directory, builds the services of that node, and stops them in the
/// right order. Each service is handed only what it needs, so nothing below this folder knows this
/// class. Any thread may call it, except for start(). Failures throw.
class NodeServices {
 public:
  /// `options.data` must be set. Only an app and a server are resident: no other node listens,
  /// resumes tasks, loads actor types or runs programs.
  NodeServices(const NodeOptions& options, NodeRole role);
  NodeServices(const NodeServices&) = delete;
  NodeServices& operator=(const NodeServices&) = delete;
  ~NodeServices();

  /// `virtual_time` is as for a Runtime.
  void start(std::optional<Time> virtual_time = std::nullopt);
  void stop();

  /// Makes the server for this node's commands, which sees the node as it is now. So if that is to
  /// be started, call this after.
  ControlServer& open_control();
  /// Lets other processes find this node, and links it to them. Call it after open_control().
  void announce();
  /// Cancels the commands and jobs, and waits some time for them.
  void interrupt_commands(std::chrono::milliseconds patience);

  /// Takes what the app says of the charger, the battery and the link.
  void set_power(const Power& power);

  [[nodiscard]] const NodeOptions& options() const { return options_; }
  [[nodiscard]] const Roster& roster() const { return roster_; }
  [[nodiscard]] bool has_siblings() const { return !siblings_.numbers().empty(); }
  [[nodiscard]] bool holds_device_store() { return directory_.device_store().is_held(); }
  [[nodiscard]] DeviceVolumes& device_volumes() { return device_volumes_; }
  /// Where the node listens. Empty if it does not.
  [[nodiscard]] const std::string& address() const { return address_; }

  // What these two return sees the node as it is now.
  [[nodiscard]] PeerManager peer_manager();
  [[nodiscard]] NodeReporter reporter();

  // Only after start().
  [[nodiscard]] FileBrowser file_browser() const;
  [[nodiscard]] Runtime& runtime() const { return *runtime_; }
  [[nodiscard]] FileService& files() const { return *files_; }
  [[nodiscard]] const VolumeResolver& volumes() const { return *volumes_; }
  [[nodiscard]] AutoPlacement& auto_placement() const { return *auto_placement_; }
  [[nodiscard]] pool::Pools& pools() const { return *pools_; }
  /// Only for a resident node.
  [[nodiscard]] PublishedServices& published() const { return *published_; }

 private:
  // node_services.cpp
  [[nodiscard]] content::CacheDirectory content_directory() const;
  void set_up_files();
  void set_up_volumes();
  PoolHooks set_up_pools();
  /// Reads the shares in ferry.toml again.
  void reload_shares();
  void set_up_code();
  /// Has the services act on what the PowerMonitor has just been told.
  void note_power_change();
  [[nodiscard]] bool is_resident() const {
    return directory_.role() == NodeRole::app || directory_.role() == NodeRole::server;
  }

  // node_control.cpp
  [[nodiscard]] bool takes_jobs() const;
  ControlServer::CommandHandler command_handler();
  ControlServer::JobHandler job_handler();
  ControlServer::SiblingHandler sibling_handler();

  const std::vector<Share> given_shares_;  ///< Those that are not from ferry.toml.
  NodeOptions options_;
  DeviceDirectory directory_;
  Roster roster_;
  Siblings siblings_;
  std::shared_ptr<PowerMonitor> power_;
  DeviceVolumes device_volumes_;
  std::unique_ptr<MountedCaches> mounted_;
  RunningCommands running_commands_;

  // start() sets these.
  std::shared_ptr<Runtime> runtime_;
  std::shared_ptr<FileService> files_;
  std::unique_ptr<ShareService> shares_;  ///< Null if it has no shares, and is no server.
  std::unique_ptr<LanSearch> lan_search_;
  std::unique_ptr<ExecService> exec_;  ///< Null unless peers may run programs here.
  std::unique_ptr<VolumeResolver> volumes_;
  std::unique_ptr<JobProvider> provider_;  ///< Null unless the node takes jobs.
  std::shared_ptr<AutoPlacement> auto_placement_;
  std::unique_ptr<pool::Pools> pools_;
  std::unique_ptr<pool::Member> member_;  ///< Null unless the node is a member of a pool.
  /// Null unless this is a main node, and has no pool that keeps tasks.
  std::unique_ptr<pool::SingleServer> single_server_;
  std::unique_ptr<Workers> workers_;  ///< Null unless some actors are to run in workers.
  std::unique_ptr<PublishedServices> published_;
  std::shared_ptr<LocalPaths> local_paths_;
  std::string address_;
  std::atomic<bool> is_running_ = false;

  std::optional<ControlServer> control_;
};

}  // namespace ferry::detail
