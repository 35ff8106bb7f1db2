#pragma once

#include "fsapi/delegations/messages.hpp"
#include "offload/control/conversation.hpp"

namespace ferry::detail {

inline constexpr std::uint64_t exec_service_number = 2;

struct SharedTree {
  std::string directory;
  TreeImage image;
  FERRY_FIELDS(directory, image)
};

/// The answer is the job's address. It and `caller` then send each other Notes.
struct ExecOrder {
  Program program;
  std::vector<SharedTree> shares;
  Address caller;
  FERRY_FIELDS(program, shares, caller)
};

}  // namespace ferry::detail
