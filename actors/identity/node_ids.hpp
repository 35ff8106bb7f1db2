// How the nodes of one device are told apart.
//
// A device is a key pair, in one data directory. Each process that uses it is a node with a number:
// 0 for the main node, which alone may listen, and others for apps, commands and workers. A node's
// id is the hash of the public key, with the number XORed into its last 32 bits.
#pragma once

#include "ferry/detail/ids.hpp"

namespace ferry::detail {

/// The numbers of workers have this bit, and no others do. Below it they have a serial number, and
/// in the lowest `supervisor_bits` the number of the node that has started the worker.
inline constexpr std::uint32_t worker_bit = 1U << 31U;
inline constexpr unsigned supervisor_bits = 17;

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

inline NodeId worker_of(const NodeId& supervisor, std::uint32_t serial) {
  return numbered_node(supervisor, worker_bit | serial << supervisor_bits);
}

/// The node that has started `node`, or an empty id if that is no worker.
inline NodeId supervisor_of(const NodeId& node, const NodeId& main_node) {
  const auto number = number_of(node, main_node);
  if ((number & worker_bit) == 0) return {};
  return numbered_node(main_node, number % (1U << supervisor_bits));
}

/// The first entry of an ordered map whose key is a node of the same device, or else end().
template <class ByNode>
auto find_device(ByNode& entries, const NodeId& node) {
  const auto found = entries.lower_bound(device_key(node));
  return found != entries.end() && same_device(found->first, node) ? found : entries.end();
}

}  // namespace ferry::detail
