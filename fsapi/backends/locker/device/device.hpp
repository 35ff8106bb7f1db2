#pragma once

#include "fsapi/backends/locker/device/chunk_server.hpp"
#include "fsapi/backends/locker/device/chunk_workers.hpp"
#include "fsapi/backends/locker/device/device_files.hpp"
#include "fsapi/backends/locker/device/upkeep.hpp"

namespace ferry::detail::locker {

/// A node's part in a locker. It builds the classes that keep the node's copy of the ledger and its
/// chunks as the orchestrator wants them, and starts and stops their jobs. Any thread may call it.
/// It must last until the runtime has shut down. Failures throw.
///
/// The order of the locks is: LedgerReplica, ChunkPlanner, and then any one of the others.
class Device {
 public:
  using FileCache = locker::FileCache;
  struct Setting {
    Runtime& runtime;
    Roster& roster;
    Store& store;
    std::filesystem::path directory;  ///< For the chunks.
    LockerOptions options;            ///< With nothing left empty.
    bool is_resident = false;         ///< The node outlasts its commands.
    KnownMounts mounts;
    std::shared_ptr<PowerMonitor> power;
  };
  struct Report {
    NodeId orchestrator;
    std::string problem;  ///< With reaching the orchestrator, or with this device's disk.
    Power power;
    std::vector<Contact> contacts;
    std::uint64_t chunk_bytes = 0;
    ChunkFetcher::ReadCounts reads;
  };

  static bool exists_in(const Store& store) { return LedgerReplica::exists_in(store); }
  explicit Device(Setting setting);
  Device(const Device&) = delete;
  Device& operator=(const Device&) = delete;
  ~Device() { stop(); }

  void start(FileCache cache);
  void stop();
  /// Joins the locker of `orchestrator`.
  void attach(const NodeId& orchestrator, const Traits& traits);
  /// Call it when the PowerMonitor has been told something new.
  void note_power_change();
  Report report();
  /// Reads every chunk here. Returns how many there are, and how many of them are damaged.
  std::pair<std::size_t, std::size_t> check() { return workers_.verify_all(); }

  // For commands. LedgerReplica and DeviceFiles say what these do.
  void catch_up() { replica_.catch_up(); }
  void inspect(const std::function<void(const Ledger&)>& look) { replica_.with_ledger(look); }
  void submit(ChangeRequest request) { replica_.submit(std::move(request)); }
  Secret restore(const std::string& path, const std::string& version) {
    return files_.restore(path, version);
  }

  LedgerReplica& replica() { return replica_; }
  DeviceFiles& files() { return files_; }

 private:
  /// A callback that has the upkeep make a round.
  std::function<void()> upkeep_waker();
  Time run_upkeep();
  void expire_cache();

  Setting setting_;
  StopFlag stop_;
  FileCache cache_;
  std::atomic<bool> has_started_ = false;  ///< `cache_` has been set.
  /// Before the parts, because they may wake it until they are gone.
  RecurringJob upkeep_job_;

  PowerMonitor& power_ = *setting_.power;
  DeviceClient client_;
  ChunkStore chunks_;
  ChunkQueue queue_;
  ChunkPlanner planner_;
  LedgerReplica replica_;
  MemberLinks links_;
  ChunkFetcher fetcher_;
  Scrubber scrubber_;
  Upkeep upkeep_;
  ChunkWorkers workers_;
  ChunkServer server_;
  DeviceFiles files_;
};

}  // namespace ferry::detail::locker
