#pragma once

#include <chrono>
#include <cstddef>
#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "ferry/consistency.hpp"
#include "ferry/directory.hpp"
#include "ferry/locker_options.hpp"
#include "ferry/memory_options.hpp"
#include "ferry/placement.hpp"
#include "ferry/pool_options.hpp"
#include "ferry/worker_options.hpp"

namespace ferry {

/// A directory that paired peers can open as ferry://NODE/NAME, and cannot leave.
struct Share {
  std::string name;
  std::filesystem::path directory;  ///< It must not hold the node's data directory.
  Access access = Access::read_write;
  Consistency consistency;  ///< What it leaves empty comes from the node's.
};

/// An actor that peers find by `name`. The first to do so starts it, with its default constructor.
struct PublishedService {
  std::string name;
  std::string type;  ///< As in FERRY_ACTOR. This program must have it, or load it.
};

/// What is left empty here comes from `ferry.toml` in the data directory, or else from a default.
struct NodeOptions {
  /// Holds the node's keys and peers. By default $FERRY_DATA, or else $XDG_STATE_HOME/ferry.
  std::filesystem::path data;
  /// Ignores `data` and uses a new private directory, which is removed at shutdown.
  bool temporary = false;
  /// HOST:PORT to accept peers on; port 0 picks a free one. By default the node only dials out.
  std::string listen;
  /// What the node calls itself when it joins another. By default the host name.
  std::string name;
  /// How long a peer may be silent before its guests go on at their homes. By default 14 s.
  std::chrono::milliseconds peer_timeout{0};
  /// Memory for cached blocks of other nodes' files. By default 1/32 of the machine's.
  std::size_t cache_bytes = 0;
  /// Shared libraries whose actor types this node can then receive.
  std::vector<std::filesystem::path> load;
  /// These add to the shares in `ferry.toml`, and replace those of the same name.
  std::vector<Share> shares;
  /// For this node's files, wherever they are used, unless their share or opener chooses.
  Consistency consistency;
  /// Trees that nobody writes, and that are identical at the same path on the peers that declare
  /// them too. Their files are read where the task is, and never cross a link.
  std::vector<std::filesystem::path> mirrors;
  /// What placement saves first. By default it follows the link and the battery.
  std::optional<Favour> favour;
  /// Chooses for "auto" and Node::place(). By default choose_node().
  PlacementPolicy placement;
  /// Lets peers run any program here with ferry exec. That of a peer with all rights runs as this
  /// process's user, unless `confine_exec` is set.
  bool allow_exec = false;
  /// For memory:// volumes.
  MemoryOptions memory;
  /// For locker://.
  LockerOptions locker;
  /// Where to serve the status page and metrics: HOST:PORT, or for loopback only the port.
  std::string http;
  /// With a name, the node is a member of that pool. It must listen.
  PoolOptions pool;
  /// Lets peers send the code of their actors, which then run here in confined workers.
  bool allow_code = false;
  WorkerOptions workers;
  /// Confines all programs of ferry exec as workers are confined.
  bool confine_exec = false;
  /// This program, built for other processors. A file such as PROGRAM.aarch64 is found by itself.
  std::vector<std::filesystem::path> builds;
  /// Tells this app's named tasks from those of others in the same data directory. By default
  /// $FERRY_APP, or else the program's file name.
  std::string app;
  /// These add to the services in `ferry.toml`, and replace those of the same name.
  std::vector<PublishedService> services;
  /// How long a peer's job or detached task goes on here without its device. 0 is for the setting
  /// in `ferry.toml`, or else 24 hours.
  std::chrono::milliseconds absence{0};
  /// The disk space for the files of one such job. 0 is for the setting, or else 16 GiB.
  std::uint64_t job_bytes = 0;
  /// Disk space for the content cache, which keeps other devices' files across restarts. 0 turns it
  /// off. By default a twentieth of the disk, and at most 4 GiB.
  std::optional<std::uint64_t> content_cache_bytes;
};

}  // namespace ferry
