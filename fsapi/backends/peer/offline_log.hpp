#pragma once

#include <map>

#include "fsapi/vfs/cache_snapshot.hpp"
#include "fsapi/vfs/file_system.hpp"

namespace ferry::detail {

/// The offline cache behind a cache of another node's directory. All paths are below that
/// directory. Any thread may call it. Failures throw.
class OfflineLog {
 public:
  enum class HomeState : std::uint8_t { answering, silent, lost };
  struct Sent {
    /// By the path of each file that has lost a conflict, the path of its copy.
    std::map<std::string, std::string> copies;
    std::vector<Error> refusals;  ///< For the changes that stay in the log.
  };

  virtual ~OfflineLog() = default;

  /// It does not block.
  virtual HomeState home_state() = 0;
  /// Whether anything can be used while the home is away. It does not block.
  virtual bool has_view() = 0;
  /// The directory as the offline cache has it. Its changes go into the log.
  virtual std::shared_ptr<FileSystem> open_view() = 0;
  /// As OfflineCache::take_over().
  virtual void take_over(const CacheSnapshot& snapshot) = 0;
  /// Returns once the home has taken or refused each change. `Sent::copies` are those since the
  /// time of day `since`. It throws Errc::unreachable if changes must wait.
  virtual Sent send(std::chrono::nanoseconds since) = 0;
  /// Whether read_cached() is worth a call.
  virtual bool has_prefetched() { return false; }
  /// Fills `buffer` and returns true, if the offline cache has the file at `path` as `status`
  /// describes it. It asks nobody.
  virtual bool read_cached(const std::string& /*path*/, const struct stat& /*status*/,
                           std::uint64_t /*offset*/, std::span<std::byte> /*buffer*/) {
    return false;
  }
};

/// A warning for one of OfflineLog::Sent::copies.
inline std::string describe_copy(const std::string& path, const std::string& copy) {
  return path + " was changed at its home too, so the version from here is " + copy;
}

}  // namespace ferry::detail
