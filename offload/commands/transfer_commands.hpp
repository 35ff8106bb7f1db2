#pragma once

#include "offload/commands/file_commands.hpp"

namespace ferry::detail {

/// Adds cp, mv, rm, mkdir and cat. Each goes on past a path that fails, and lists the `failures`.
void add_transfer_commands(CommandTable& table, const FileCommandServices& services);

}  // namespace ferry::detail
