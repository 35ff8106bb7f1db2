#pragma once

#include "fsapi/backends/locker/device/ledger_replica.hpp"
#include "fsapi/backends/locker/network/chunk_fetcher.hpp"

namespace ferry::detail::locker {

/// What the users of a device do with the locker's files. Any thread may call it. Failures throw.
class DeviceFiles {
 public:
  struct Options {
    bool is_resident = false;  ///< The node outlasts its commands.
    bool delegates = false;    ///< As in LockerOptions.
  };
  struct Parts {
    const Runtime& runtime;
    LedgerReplica& replica;
    ChunkPlanner& planner;
    ChunkStore& chunks;
    ChunkFetcher& fetcher;
    const PowerMonitor& power;
    const DeviceClient& client;
  };

  /// `on_fetched` runs after a read, which may have left chunks here.
  DeviceFiles(Options options, const Parts& parts, std::function<void()> on_fetched);

  /// Returns the id of the new version. Its chunks are then on this disk, and its path is taken.
  Secret create(const std::string& path, const Upload& upload, const Expected& expected);
  void read(const Version& version, std::uint64_t begin, std::uint64_t end, const Sink& sink);
  /// Brings back the given version of `path`, or else the last one.
  Secret restore(const std::string& path, const std::string& version);
  /// Returns once every file at or below `top` meets the backup requirement. If `creator` is set,
  /// only that device's files count.
  void make_safe(const std::string& top, const NodeId& creator = {});
  /// Warnings for a user who has just written below `top`.
  std::vector<std::string> advice(const std::string& top);

 private:
  /// A device's new files stay pinned on it until they are safe, so a full one has to send some.
  void wait_for_room(std::uint64_t bytes);
  [[nodiscard]] bool has_unsafe_own_file(const Ledger& ledger, const std::string& top) const;

  Options options_;
  Parts parts_;
  NodeId self_;
  std::function<void()> on_fetched_;
};

}  // namespace ferry::detail::locker
