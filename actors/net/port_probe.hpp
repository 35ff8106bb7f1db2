// Finds out why a node does not answer at an address.
#pragma once

#include <string>

#include "actors/identity/keys.hpp"

namespace ferry::detail {

struct PortFinding {
  /// From the least progress up.
  enum class Kind : std::uint8_t { unknown_name, unreachable, closed, other_service, ferry_node };
  Kind kind{};
  std::string cause;
  std::string next_step;
};

/// Looks the name up, connects, and waits for ZeroMQ's greeting. It takes a few seconds at most,
/// apart from the lookup. A node that greets is described as one with another key.
PortFinding probe_port(const std::string& address);

/// Whether the node with `public_key` is at `address`, and lets `own` in. It takes 2 s at most.
bool shakes_hands(const KeyPair& own, const std::string& address, const std::string& public_key);

}  // namespace ferry::detail
