// How the nodes of one device are told apart.
//
// A device is a key pair, in one data directory. Each process that uses it is a node with a number:
// 0 for the main node, which alone may listen, and others for apps, commands and workers. A node's
// id is the hash of the public key, with the number XORed into its last 32 bits.
#pragma once

#include "ferry/detail/ids.hpp"

namespace ferry::detail {

/// The numbers of workers have this bit, and no others do.
inline constexpr std::uint32_t worker_bit = 1U << 31U;

inline NodeId numbered_node(const NodeId& main_node, std::uint32_t number) {
  return {main_node.high, main_node.low ^ number};
}

/// The same for all nodes of a device, and not above any of their ids.
inline NodeId device_key(const NodeId& node) { return {node.high, node.low >> 32U << 32U}; }

inline bool same_device(const NodeId& one, const NodeId& other) {
  return device_key(one) == device_key(other);
}

/// `node` must be of the same device as `main_node`.
inline std::uint32_t number_of(const NodeId& node, const NodeId& main_node) {
  return static_cast<std::uint32_t>(node.low ^ main_node.low);
}

/// The first entry of an ordered map whose key is a node of the same device, or else end().
template <class ByNode>
auto find_device(ByNode& entries, const NodeId& node) {
  const auto found = entries.lower_bound(device_key(node));
  return found != entries.end() && same_device(found->first, node) ? found : entries.end();
}

}  // namespace ferry::detail
