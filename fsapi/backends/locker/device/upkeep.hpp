#pragma once

#include "fsapi/backends/locker/device/file_cache.hpp"
#include "fsapi/backends/locker/device/ledger_replica.hpp"
#include "fsapi/backends/locker/device/scrubber.hpp"

namespace ferry::detail::locker {

/// The round that a device makes whenever something has changed: it links to the other members,
/// has the planner review its chunks, and checks in with the result.
class Upkeep {
 public:
  struct Parts {
    LedgerReplica& replica;
    ChunkPlanner& planner;
    const ChunkQueue& queue;
    ChunkStore& chunks;
    const FileCache& cache;
    PowerMonitor& power;
    MemberLinks& links;
    const DeviceClient& client;
    Scrubber* scrubber = nullptr;  ///< Null if the node ends with its commands.
  };

  Upkeep(const NodeId& self, const Parts& parts) : self_(self), parts_(parts) {}

  /// Makes one round, and returns when the next is due. One thread at a time may call it.
  Time run();
  /// Divides the device's capacity between the file cache and the chunks. Any thread may call it.
  void divide_space() const;

 private:
  Time make_round(const Membership& membership);

  NodeId self_;
  Parts parts_;
  Time power_read_at_;
  std::string last_failure_;  ///< So that the log has it only once.
};

}  // namespace ferry::detail::locker
