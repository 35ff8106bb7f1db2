#pragma once

#include <atomic>

#include "offload/commands/node_reporter.hpp"
#include "offload/commands/peer_manager.hpp"
#include "offload/control/server.hpp"
#include "offload/status/file_browser.hpp"
#include "persistence/state/data_directory.hpp"

namespace ferry::detail {

class AutoPlacement;
class ExecService;
class FileService;
class KnownDirectories;
class LockerRoles;
class ShareService;
struct PoolHooks;

/// Holds a data directory, builds the services of the node that runs on it, and stops them in the
/// right order. Each service is handed only what it needs, so nothing below this folder knows this
/// class. Any thread may call it, except for start(). Failures throw.
class NodeServices {
 public:
  enum class Role : std::uint8_t {
    resident,      ///< An app's node, or ferry serve.
    for_commands,  ///< It does not listen, resume tasks, load actor types or run programs.
  };

  /// Opens `options.data`, which must be set. Waits for `patience` if another process holds it.
  NodeServices(const NodeOptions& options, std::chrono::milliseconds patience);
  NodeServices(const NodeServices&) = delete;
  NodeServices& operator=(const NodeServices&) = delete;
  ~NodeServices();

  void start(Role role);
  void stop();

  [[nodiscard]] const NodeOptions& options() const { return options_; }
  [[nodiscard]] const Roster& roster() const { return roster_; }
  [[nodiscard]] KnownDirectories& known_directories() const { return *known_directories_; }
  [[nodiscard]] Checkpointer& memory() const { return *memory_; }
  /// Where the node listens. Empty if it does not.
  [[nodiscard]] const std::string& address() const { return address_; }

  // What these three return sees the node as it is now. So if it is to be started, call them after.
  [[nodiscard]] PeerManager peer_manager();
  [[nodiscard]] NodeReporter reporter() const;
  [[nodiscard]] ControlServer::CommandHandler command_handler();

  // Only after start().
  [[nodiscard]] ControlServer::JobHandler job_handler() const;
  [[nodiscard]] FileBrowser file_browser() const;
  [[nodiscard]] Runtime& runtime() const { return *runtime_; }
  [[nodiscard]] FileService& files() const { return *files_; }
  [[nodiscard]] const VolumeResolver& volumes() const { return *volumes_; }
  [[nodiscard]] LockerRoles& locker() const { return *locker_; }
  [[nodiscard]] AutoPlacement& auto_placement() const { return *auto_placement_; }

 private:
  void set_up_files();
  PoolHooks set_up_pools();
  [[nodiscard]] bool is_resident() const { return role_ == Role::resident; }

  NodeOptions options_;
  DataDirectory directory_;
  Roster roster_;
  std::shared_ptr<KnownDirectories> known_directories_;
  std::shared_ptr<RemoteVolumes> remote_volumes_;
  std::shared_ptr<Checkpointer> memory_;
  std::unique_ptr<MountedCaches> mounted_;

  // start() sets the rest.
  std::shared_ptr<Runtime> runtime_;
  std::shared_ptr<FileService> files_;
  std::unique_ptr<ShareService> shares_;  ///< Null if the node has no shares.
  std::unique_ptr<ExecService> exec_;     ///< Null unless peers may run programs here.
  std::unique_ptr<LockerRoles> locker_;
  std::unique_ptr<VolumeResolver> volumes_;
  std::shared_ptr<AutoPlacement> auto_placement_;
  std::unique_ptr<pool::Pools> pools_;
  std::unique_ptr<pool::Member> member_;  ///< Null unless the node is a member of a pool.
  Role role_ = Role::for_commands;
  std::string address_;
  std::atomic<bool> is_running_ = false;
};

}  // namespace ferry::detail
