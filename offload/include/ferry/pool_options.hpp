#pragma once

#include <chrono>
#include <cstddef>
#include <filesystem>
#include <string>
#include <vector>

namespace ferry {

/// Makes a node a member of a pool. docs/pool.md has the defaults.
struct PoolOptions {
  std::string name;
  std::vector<std::string> etcd;  ///< http:// or https:// URLs of one cluster.
  /// A volume that all members share. With it, tasks go on while their device is offline.
  std::string checkpoints;
  /// HOST:PORT at which devices and members reach this node. By default where it listens.
  std::string advertise;
  /// How long after a member's last word to etcd its tasks are taken over.
  std::chrono::milliseconds lease{0};
  /// How long a task goes on without its device.
  std::chrono::milliseconds absence{0};

  // For etcd.
  std::string user;
  std::string password;
  std::filesystem::path password_file;
  std::filesystem::path ca_file;
  std::filesystem::path cert_file;
  std::filesystem::path key_file;

  // For each device, on this member.
  std::size_t device_actors = 0;
  std::size_t device_cache_bytes = 0;
  std::size_t device_queued_bytes = 0;
};

}  // namespace ferry
