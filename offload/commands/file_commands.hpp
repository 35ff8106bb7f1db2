#pragma once

#include "offload/commands/command_table.hpp"

namespace ferry::detail {

class Checkpointer;
class KnownDirectories;
class MountedCaches;
class OpenFiles;
class Rescuer;
class VolumeResolver;
struct VolumePath;

struct FileCommandServices {
  const VolumeResolver& volumes;
  KnownDirectories& directories;
  Checkpointer& memory;
  OpenFiles& open_files;
  MountedCaches& mounted;
  Rescuer& rescuer;
};

/// Returns once all that was written at or below `target` is on its source's disk. The result is
/// warnings, such as of the conflicts since the time of day `start`.
std::vector<std::string> sync_volume(const FileCommandServices& node, const VolumePath& target,
                                     std::chrono::nanoseconds start);

/// Adds ls, sync, accept, pin, unpin, discard, conflicts and mode.
void add_file_commands(CommandTable& table, const FileCommandServices& services);

}  // namespace ferry::detail
