#pragma once

#include <compare>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <string>

namespace ferry::detail {

/// 128 bits that name one thing. The tag keeps the kinds apart.
template <class Tag>
struct Id {
  std::uint64_t high = 0;
  std::uint64_t low = 0;

  explicit operator bool() const { return high != 0 || low != 0; }
  auto operator<=>(const Id&) const = default;
};

/// A hash of the public key of a node's device, combined with the node's number on that device.
using NodeId = Id<struct NodeTag>;

/// Random, so that knowing one is the permission to use what it names.
using Secret = Id<struct SecretTag>;

/// Names an actor or a grant for all its life, wherever it is.
struct Address {
  NodeId home;
  Secret secret;

  explicit operator bool() const { return static_cast<bool>(secret); }
  auto operator<=>(const Address&) const = default;
};

/// Whether any peer can know the address, because it is that of a service that each node has.
inline bool is_well_known(const Address& address) { return address.secret.high == 0; }

/// Eight hex digits: enough to tell things apart, too few to use them.
std::string short_name(std::uint64_t high_bits);
inline std::string short_name(const NodeId& node) { return short_name(node.high); }
inline std::string short_name(const Address& address) { return short_name(address.secret.high); }

}  // namespace ferry::detail

template <class Tag>
struct std::hash<ferry::detail::Id<Tag>> {
  std::size_t operator()(const ferry::detail::Id<Tag>& id) const noexcept {
    return static_cast<std::size_t>(id.high ^ id.low);
  }
};

template <>
struct std::hash<ferry::detail::Address> {
  std::size_t operator()(const ferry::detail::Address& address) const noexcept {
    return std::hash<ferry::detail::Secret>()(address.secret);
  }
};
