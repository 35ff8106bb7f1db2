// A memory volume's files as sessions see them, and as checkpoints name them.
#pragma once

#include "fsapi/backends/memory/memory_fs.hpp"
#include "fsapi/session/body.hpp"

namespace ferry::detail {

class Checkpointer;

/// What marks the paths of memory volumes in checkpoints.
inline const std::string memory_mark = "memory://";

std::shared_ptr<Body> open_memory_body(std::shared_ptr<MemoryFs> volume, Ino ino);

/// `status`, with a device and an inode number that no other file of the node has.
struct stat with_own_key(struct stat status, const MemoryFs& volume, Ino ino);

/// How a checkpoint names `path` in `volume`: the mark, the volume's directory, a NUL, the path.
std::string saved_path(const MemoryFs& volume, const std::string& path);
/// Opens the volume of a saved_path(), and finds the inode. Throws if that is gone.
std::pair<std::shared_ptr<MemoryFs>, Ino> find_saved(Checkpointer& volumes,
                                                     const std::string& saved);

}  // namespace ferry::detail
