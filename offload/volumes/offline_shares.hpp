#pragma once

#include "fsapi/service/offline_link.hpp"
#include "offload/volumes/shares.hpp"

namespace ferry::detail {

class RemoteVolumes;
struct StoreDirectory;

/// A path in a peer's share.
struct SharePath {
  std::string node;
  std::string share;
  std::string path;  ///< Empty for the share itself.

  /// The share's URL, which is also the name of its offline cache.
  [[nodiscard]] std::string key() const { return "ferry://" + node + "/" + share; }
  FERRY_FIELDS(node, share, path)
};

/// The offline caches of other devices' shares: their pins, and their logs of changes. Each is a
/// remote volume, so the node that holds the device's store has them all, and the other nodes ask
/// that one. Any thread may call it. Failures throw.
class OfflineShares {
 public:
  struct Services {
    std::filesystem::path data;
    Runtime& runtime;
    const Roster& roster;
    Directories& directories;
    OpenFiles& open_files;
    ShareClient shares;
    RemoteVolumes& remote_volumes;
    /// The node of this device that holds the store. That is this node if no other does.
    std::function<NodeId()> find_holder;
    /// Has another node of this device run serve(), and returns the result.
    std::function<std::string(const NodeId& holder, const std::string& request)> ask;
    /// Has that node lend what directory_here() returns.
    std::function<Directory(const NodeId& holder, const SharePath&)> borrow;
  };

  explicit OfflineShares(Services services);
  OfflineShares(const OfflineShares&) = delete;
  OfflineShares& operator=(const OfflineShares&) = delete;
  ~OfflineShares();

  /// The whole share for the API. If a part of it is pinned, that works without its home.
  Directory open(const SharePath& share);
  /// For a mount or a run. `connect` asks the home for a connection to the directory at `place`.
  std::shared_ptr<FileSystem> open_for_programs(const SharePath& place,
                                                std::function<ServedGrant()> connect,
                                                std::function<void(const Error&)> on_loss,
                                                std::function<void(const Error&)> on_warning);
  /// As OfflineLog::send().
  OfflineLog::Sent send(const SharePath& place, std::chrono::nanoseconds since);
  /// Fetches what has changed of the pins at, above or below `place`.
  void refresh_pins(const SharePath& place);

  // These need the device's store.
  StoreDirectory cache_of(const SharePath& place);
  Directory directory_here(const SharePath& place);
  void pin(const SharePath& place);
  void unpin(const SharePath& place);
  /// Carries out the request of another node of the device.
  std::string serve(const std::string& request);

 private:
  class Log;
  class Reach;
  struct Request;

  /// An empty file that tells every node of the device, without the store, what a share has.
  [[nodiscard]] std::filesystem::path marker(const SharePath& share, const char* kind) const;
  void set_marker(const SharePath& share, const char* kind, bool is_set) const;
  [[nodiscard]] bool is_pinned(const SharePath& share) const;
  std::shared_ptr<Reach> reach_of(const std::string& node);
  OfflineLink& link_of(const SharePath& share);
  Directory offline_directory(const SharePath& place);
  void take_over(const SharePath& place, const CacheSnapshot& snapshot);
  OfflineLog::Sent perform(const Request& request);
  OfflineLog::Sent perform_here(const Request& request, const CacheSnapshot& snapshot);

  Services node_;
  Mutex mutex_;
  std::map<std::string, std::shared_ptr<Reach>> reaches_ FERRY_GUARDED_BY(mutex_);
  Mutex links_mutex_;
  std::map<std::string, std::unique_ptr<OfflineLink>> links_ FERRY_GUARDED_BY(links_mutex_);
  /// Keeps a marker from being removed just as a change is logged.
  Mutex markers_mutex_;
  /// The logs may outlast this object, and find it through here.
  const std::shared_ptr<std::atomic<OfflineShares*>> self_;
};

}  // namespace ferry::detail
