#pragma once

#include "fsapi/backends/locker/device/device.hpp"
#include "fsapi/backends/locker/orchestrator.hpp"
#include "offload/volumes/remote_volumes.hpp"

namespace ferry::detail {

/// The roles that a node has in a locker: its orchestrator, a device, both or neither. Any thread
/// may call it. It must last until the runtime has shut down. Failures throw.
class LockerRoles {
 public:
  /// Starts the roles that the node had in its last run.
  LockerRoles(locker::Device::Setting setting, RemoteVolumes& remotes, std::string name);

  /// Call it after the remote volumes have stopped.
  void stop();

  locker::Orchestrator& init(const locker::RulesChange& change);
  void attach(const NodeId& orchestrator, const locker::Traits& traits);
  void set_power(const Power& power);
  void note_power_change();

  /// Null unless this node is the orchestrator.
  [[nodiscard]] locker::Orchestrator* orchestrator() const;
  [[nodiscard]] bool is_attached() const;
  /// These two throw unless this node is attached as a device.
  [[nodiscard]] locker::Device& device() const;
  [[nodiscard]] StoreDirectory volume() const;

 private:
  void start_device() FERRY_REQUIRES(mutex_);
  void start_orchestrator() FERRY_REQUIRES(mutex_);

  locker::Device::Setting setting_;
  RemoteVolumes& remotes_;
  std::string name_;
  mutable Mutex mutex_;
  // Once one of these is set, it stays until the end. So references to them outlast the lock.
  std::unique_ptr<locker::Orchestrator> orchestrator_ FERRY_GUARDED_BY(mutex_);
  std::unique_ptr<locker::Device> device_ FERRY_GUARDED_BY(mutex_);
  std::shared_ptr<OfflineCache> offline_cache_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
