#pragma once

#include "offload/commands/command_table.hpp"

namespace ferry::detail {

class Checkpointer;
class KnownDirectories;
class MountedCaches;
class OpenFiles;
class Rescuer;
class VolumeResolver;

struct FileCommandServices {
  const VolumeResolver& volumes;
  KnownDirectories& directories;
  Checkpointer& memory;
  OpenFiles& open_files;
  MountedCaches& mounted;
  Rescuer& rescuer;
};

/// Adds ls, cp, sync, accept, pin, unpin, discard, conflicts and mode.
void add_file_commands(CommandTable& table, const FileCommandServices& services);

}  // namespace ferry::detail
