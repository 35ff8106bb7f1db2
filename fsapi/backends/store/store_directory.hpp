// One directory of a remote volume, and what commands do with it as a whole.
#pragma once

#include <chrono>
#include <memory>
#include <string>
#include <vector>

namespace ferry::detail {

class OfflineCache;
class OpenFiles;
struct ItemStatus;

struct StoreDirectory {
  std::shared_ptr<OfflineCache> offline_cache;
  std::string key;  ///< Names the volume in checkpoints.
  std::string top;  ///< The directory's path in the volume. It is empty for the volume's root.
};

/// Who asks for a sync. An app knows when its own files are whole, and a command does not, so only
/// an app's sync sends a file that is open and half rewritten.
enum class SyncedBy : bool { command, app };

/// Returns once the store has all changes below `directory`.
void sync_to_store(OpenFiles& open_files, const StoreDirectory& directory, SyncedBy asker);

/// `status`, brought up to date if a task on another node has been writing the file.
ItemStatus settled(OpenFiles& open_files, OfflineCache& offline_cache, ItemStatus status);

/// `path` below `top`, with no "." or "..". Throws if it would leave `top`.
std::string path_below(const std::string& top, const std::string& path);

/// The store's own warnings, and one for each conflict below `directory` since `since`.
std::vector<std::string> warnings_below(const StoreDirectory& directory,
                                        std::chrono::nanoseconds since);

/// Sends what has changed below `directory` at the end of a command. Returns a warning if changes
/// have to wait, and those of warnings_below(). `spelling` names the directory for the user.
std::vector<std::string> send_changes(const StoreDirectory& directory, const std::string& spelling,
                                      std::chrono::nanoseconds since);

}  // namespace ferry::detail
