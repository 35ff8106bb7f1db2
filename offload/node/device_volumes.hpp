#pragma once

#include "actors/hosting/background.hpp"
#include "fsapi/device/power_monitor.hpp"
#include "offload/device/siblings.hpp"

namespace ferry::detail {

class Checkpointer;
class KnownDirectories;
class LockerRoles;
class RemoteVolumes;

/// What lives in a device's store: its remote volumes, its memory volumes and its part in a locker.
/// They work once this node holds that store, which may be from its start or from when another
/// process has let go. Any thread may call it, except for start(). Failures throw.
class DeviceVolumes {
 public:
  DeviceVolumes(DeviceDirectory& directory, const NodeOptions& options, Roster& roster,
                Siblings& siblings, std::shared_ptr<PowerMonitor> power);
  DeviceVolumes(const DeviceVolumes&) = delete;
  DeviceVolumes& operator=(const DeviceVolumes&) = delete;
  ~DeviceVolumes();

  /// Whether `store` says that the device has a role in a locker.
  static bool has_locker(const Store& store);

  /// Call it before the runtime starts. A resident node goes on with the work of earlier runs.
  void start(Runtime& runtime, bool is_resident);
  /// Sends as many unsent changes as it can until `deadline`. Call it before the runtime shuts
  /// down.
  void stop(Time deadline);

  /// The node that holds the store. If no process does, this one takes it.
  NodeId find_holder();
  /// Throws unless this node holds the store, or can take it.
  void hold();
  LockerRoles& locker();
  /// Call it when the PowerMonitor has been told something new.
  void note_power_change();
  /// Follows a change to the pairings.
  void reload_roster();

  [[nodiscard]] const std::shared_ptr<KnownDirectories>& known_directories() const {
    return known_directories_;
  }
  [[nodiscard]] const std::shared_ptr<RemoteVolumes>& remote() const { return remote_; }
  [[nodiscard]] const std::shared_ptr<Checkpointer>& memory() const { return memory_; }

 private:
  struct MainNode;

  bool try_hold();
  void resume() FERRY_REQUIRES(mutex_);
  void start_locker() FERRY_REQUIRES(mutex_);

  DeviceDirectory& directory_;
  const NodeOptions& options_;
  Roster& roster_;
  Siblings& siblings_;
  std::shared_ptr<PowerMonitor> power_;
  std::shared_ptr<KnownDirectories> known_directories_;
  std::shared_ptr<RemoteVolumes> remote_;
  std::shared_ptr<Checkpointer> memory_;
  Runtime* runtime_ = nullptr;
  bool is_resident_ = false;

  Mutex mutex_;
  bool is_holding_ FERRY_GUARDED_BY(mutex_) = false;
  bool has_stopped_ FERRY_GUARDED_BY(mutex_) = false;
  // Once one of these two is set, it stays until the end.
  std::unique_ptr<MainNode> main_node_ FERRY_GUARDED_BY(mutex_);
  std::unique_ptr<LockerRoles> locker_ FERRY_GUARDED_BY(mutex_);
  std::atomic<Roster*> main_roster_ = nullptr;  ///< That of `main_node_`, for use without the lock.
  RecurringJob waiting_for_store_;
};

}  // namespace ferry::detail
