#pragma once

#include "fsapi/backends/locker/device/device.hpp"
#include "fsapi/backends/locker/orchestrator.hpp"
#include "offload/remotes/remotes.hpp"

namespace ferry::detail {

/// What a node is in a locker: its orchestrator, a device, both or neither. Any thread may call
/// it. It must last until the runtime has shut down. Failures throw.
class Membership {
 public:
  /// Starts what the node was in its last run.
  Membership(locker::Device::Setting setting, Remotes& remotes, std::string name);

  /// Call it after the remote volumes have stopped.
  void stop();

  locker::Orchestrator& init(const locker::Amendment& amendment);
  void attach(const NodeId& orchestrator, const locker::Traits& traits);
  void set_power(const Power& power);

  /// Null if it is not one.
  [[nodiscard]] locker::Orchestrator* orchestrator() const;
  [[nodiscard]] bool is_attached() const;
  /// These two throw unless it is attached.
  [[nodiscard]] locker::Device& device() const;
  [[nodiscard]] RemoteTop volume() const;

 private:
  void start_device();

  locker::Device::Setting setting_;
  Remotes& remotes_;
  std::string name_;
  mutable std::mutex mutex_;
  std::unique_ptr<locker::Orchestrator> orchestrator_;
  std::unique_ptr<locker::Device> device_;
  std::shared_ptr<OfflineCache> offline_cache_;
  Power power_;
};

}  // namespace ferry::detail
