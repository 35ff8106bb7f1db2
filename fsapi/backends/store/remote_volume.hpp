#pragma once

#include "fsapi/volumes/volume.hpp"

namespace ferry::detail {

class OfflineCache;

/// An OfflineCache's directory `top`. `key` names the offline cache in checkpoints.
struct RemoteTop {
  std::shared_ptr<OfflineCache> offline_cache;
  std::string key;
  std::string top;
};

std::shared_ptr<Volume> open_remote_volume(Runtime& runtime, RemoteTop top, Access access);

/// Makes `grant` again.
Pin revive_remote_volume(Runtime& runtime, std::shared_ptr<OfflineCache> offline_cache,
                         const SavedVolume& saved, const Address& grant);

/// Returns once the store has all changes below `top`. A file that is open and half rewritten goes
/// only if `is_by_writer`: an app knows when its own files are whole, and a command does not.
void sync_remote(Runtime& runtime, const RemoteTop& top, bool is_by_writer);

/// `path` below `top`, with no "." or "..". Throws if it would leave `top`.
std::string path_below(const std::string& top, const std::string& path);

/// The store's own, and one for each conflict below `top` since `since`.
std::vector<std::string> warnings_below(const RemoteTop& top, std::chrono::nanoseconds since);

/// Sends what has changed below `top` at the end of a command. Returns a warning if changes have to
/// wait, and those for conflicts.
std::vector<std::string> hand_in(const RemoteTop& top, const std::string& spelling,
                                 std::chrono::nanoseconds since);

}  // namespace ferry::detail
