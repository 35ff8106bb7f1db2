#pragma once

#include "fsapi/vfs/session_image.hpp"
#include "offload/control/protocol.hpp"

namespace ferry::detail {

inline constexpr std::uint64_t exec_service_number = 2;

/// A directory of the caller's that the program finds at the same path.
struct ExportedDirectory {
  std::string directory;
  ServedGrant served;
  FERRY_FIELDS(directory, served)
};

/// Asks a node's ExecService to run a program. The answer is the address of an ExecJob, which then
/// exchanges ControlMessages with `caller`.
struct ExecRequest {
  Program program;
  std::vector<ExportedDirectory> shares;
  Address caller;
  FERRY_FIELDS(program, shares, caller)
};

}  // namespace ferry::detail
