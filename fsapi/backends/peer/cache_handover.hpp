// Moves a snapshot out of a cache's memory, into an offline log.
#pragma once

#include "fsapi/backends/peer/offline_log.hpp"
#include "fsapi/cache/rescuer.hpp"
#include "fsapi/delegations/client/snapshot_maker.hpp"

namespace ferry::detail {

/// One snapshot on its way. The caller must not hold CacheMemory::mutex, except where it says so.
class CacheHandover {
 public:
  /// The caller holds the mutex. `name` is that of the cached directory, for messages.
  CacheHandover(std::shared_ptr<CacheMemory> memory, delegations::Snapshot snapshot,
                std::string name)
      : memory_(std::move(memory)), snapshot_(std::move(snapshot)), name_(std::move(name)) {}

  /// Gives the snapshot to `log`. It fails only if changes are left out of the log.
  Result<> run(OfflineLog& log) const;
  /// The files that must be rescued after a failure. The caller holds the mutex.
  [[nodiscard]] std::vector<Loss::File> dirty_files() const;
  /// Frees all bytes but those of the orphans. The caller holds the mutex.
  void drop_bytes();

  [[nodiscard]] const delegations::Snapshot& snapshot() const { return snapshot_; }
  /// The bytes of an orphan, or nothing if some of them are no longer in memory.
  [[nodiscard]] std::optional<std::vector<Extent>> bytes_of(
      const delegations::Snapshot::Orphan& orphan) const;

  /// Frees the bytes under the mutex.
  ~CacheHandover();
  CacheHandover(const CacheHandover&) = delete;
  CacheHandover& operator=(const CacheHandover&) = delete;

 private:
  void read_bytes(std::size_t index, const CacheSnapshot::ExtentSink& sink) const;

  std::shared_ptr<CacheMemory> memory_;
  delegations::Snapshot snapshot_;
  std::string name_;
};

}  // namespace ferry::detail
