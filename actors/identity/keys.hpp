#pragma once

#include <string>
#include <string_view>

#include "ferry/detail/ids.hpp"

namespace ferry::detail {

inline constexpr std::size_t key_bytes = 32;

/// A Curve25519 key pair, as raw bytes.
struct KeyPair {
  std::string public_key;
  std::string secret_key;

  static KeyPair generate();
  static KeyPair from_secret(std::string secret_key);
};

NodeId node_id_of(std::string_view public_key);
Secret random_secret();

std::string to_hex(std::string_view bytes);
std::string to_hex(const NodeId& node);
/// Reads what to_hex() wrote. Empty for any other text.
NodeId parse_node_id(std::string_view hex);

}  // namespace ferry::detail
