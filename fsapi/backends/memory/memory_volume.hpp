#pragma once

#include "fsapi/backends/memory/memory_fs.hpp"
#include "fsapi/session/body.hpp"
#include "fsapi/volumes/volume.hpp"

namespace ferry::detail {

class Checkpointer;

/// What marks the paths of memory volumes in checkpoints.
inline const std::string memory_mark = "memory://";

std::shared_ptr<Volume> open_memory_volume(Runtime& runtime, std::shared_ptr<MemoryFs> fs, Ino top,
                                           Access access);
std::shared_ptr<FileSystem> open_memory_tree(Runtime& runtime, std::shared_ptr<MemoryFs> fs,
                                             Ino top);

/// Follows symlinks, but not out of `top`. Returns the directory and the last name, which is "." if
/// the path has none, and what is there or 0.
struct Resolved {
  Ino directory = 0;
  std::string name;
  Ino found = 0;
};
Resolved resolve_in(MemoryFs& fs, Ino top, const std::string& path, bool follows_last = true);

/// A session on a file, as for a task.
SessionImage grant_memory_file(Runtime& runtime, const std::shared_ptr<MemoryFs>& fs, Ino ino,
                               int flags, const std::string& name,
                               const Consistency& consistency = {});
/// Its status, brought up to date if a task on another node has been writing it.
MemoryFs::Status settled(Runtime& runtime, MemoryFs& fs, Ino ino);

// For what a checkpoint names.
std::shared_ptr<Body> reopen_memory_file(Checkpointer& volumes, const FileLocation& location);
RemoteRef revive_memory_volume(Runtime& runtime, Checkpointer& volumes, const SavedVolume& saved,
                               const Address& grant);

}  // namespace ferry::detail
