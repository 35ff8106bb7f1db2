#pragma once

#include <filesystem>

#include "offload/commands/command_table.hpp"

namespace ferry::detail {

class LockerRoles;
class Roster;

struct LockerCommandServices {
  std::function<LockerRoles&()> locker;
  const Roster& roster;
  std::filesystem::path data;  ///< The data directory, whose disk holds the chunks.
  bool is_resident;            ///< Whether the node outlasts its commands.
};

/// Adds ferry locker, whose second word is the request's "verb".
void add_locker_command(CommandTable& table, const LockerCommandServices& services);

}  // namespace ferry::detail
