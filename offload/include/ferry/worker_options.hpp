#pragma once

#include <chrono>
#include <cstdint>

namespace ferry {

/// For the confined processes in which a node runs its peers' actors. What is left empty comes from
/// [workers] in `ferry.toml`, or else from a default.
struct WorkerOptions {
  /// Runs the types that this node has loaded in workers too, and not in its own process.
  bool isolate = false;
  /// Lets workers and confined programs use the network, if their peer has that right.
  bool allow_network = false;
  /// Where the kernel cannot confine a worker, runs it as this user. Otherwise it is refused.
  bool allow_unconfined = false;
  /// A worker that takes more memory is ended. By default half of the machine's.
  std::uint64_t memory_bytes = 0;
  /// A worker that has had no actor for this long is ended. By default 10 s.
  std::chrono::milliseconds idle_time{0};
  /// Disk space for peers' code. What was used longest ago makes room. By default 4 GiB.
  std::uint64_t code_bytes = 0;
};

}  // namespace ferry
