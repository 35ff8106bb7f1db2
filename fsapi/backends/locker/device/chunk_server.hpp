#pragma once

#include "fsapi/backends/locker/device/file_cache.hpp"
#include "fsapi/backends/locker/device/ledger_replica.hpp"
#include "fsapi/backends/locker/network/chunk_fetcher.hpp"

namespace ferry::detail::locker {

/// Answers what other devices and the orchestrator ask of a device. Any thread may call it.
/// Failures throw.
class ChunkServer {
 public:
  /// `on_fetched` runs after a read for another device, which may have left chunks here.
  ChunkServer(LedgerReplica& replica, ChunkStore& chunks, ChunkQueue& queue, ChunkFetcher& fetcher,
              DeviceClient& client, const FileCache& cache, const StopFlag& stop,
              std::function<void()> on_fetched);

  /// Spawns the two actors that take the messages. This must last until `runtime` has shut down.
  void start(Runtime& runtime, const Roster& roster);
  /// Has the chunk verified, unless its version is unknown.
  void note_suspect(const SuspectChunk& chunk);

 private:
  Payload answer(const Payload& message);
  Payload inventory_of(const Secret& id);
  Payload read_local(const Read& read);
  /// Fetches and decodes the stripes for a device that spares its battery.
  Payload read_for_another(const Read& read);
  /// Throws unless the version is known and has the stripes.
  Version version_for(const Read& read);

  LedgerReplica& replica_;
  ChunkStore& chunks_;
  ChunkQueue& queue_;
  ChunkFetcher& fetcher_;
  DeviceClient& client_;
  const FileCache& cache_;
  const StopFlag& stop_;
  std::function<void()> on_fetched_;
};

}  // namespace ferry::detail::locker
