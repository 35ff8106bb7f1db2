#include "actors/identity/keys.hpp"

#include <fmt/core.h>
#include <sodium.h>

#include <array>
#include <charconv>

#include "ferry/error.hpp"

namespace ferry::detail {
namespace {

void start_sodium() {
  static const bool started = sodium_init() >= 0;
  if (!started) throw Error(Errc::io, "cannot start libsodium");
}

unsigned char* raw(std::string& bytes) { return reinterpret_cast<unsigned char*>(bytes.data()); }

}  // namespace

KeyPair KeyPair::generate() {
  start_sodium();
  std::string secret_key(key_bytes, '\0');
  randombytes_buf(secret_key.data(), key_bytes);
  return from_secret(std::move(secret_key));
}

KeyPair KeyPair::from_secret(std::string secret_key) {
  start_sodium();
  KeyPair keys{std::string(key_bytes, '\0'), std::move(secret_key)};
  if (keys.secret_key.size() != key_bytes ||
      crypto_scalarmult_base(raw(keys.public_key), raw(keys.secret_key)) != 0) {
    throw Error(Errc::corrupt, "a secret key is damaged");
  }
  return keys;
}

NodeId node_id_of(std::string_view public_key) {
  start_sodium();
  std::array<unsigned char, 16> hash{};
  crypto_generichash(hash.data(), hash.size(),
                     reinterpret_cast<const unsigned char*>(public_key.data()), public_key.size(),
                     nullptr, 0);
  NodeId id;
  for (std::size_t i = 0; i < 8; ++i) {
    id.high = id.high << 8U | hash[i];
    id.low = id.low << 8U | hash[8 + i];
  }
  return id;
}

Secret random_secret() {
  start_sodium();
  Secret secret;
  randombytes_buf(&secret, sizeof secret);
  return secret;
}

std::string to_hex(std::string_view bytes) {
  std::string hex(bytes.size() * 2, '\0');
  sodium_bin2hex(hex.data(), hex.size() + 1, reinterpret_cast<const unsigned char*>(bytes.data()),
                 bytes.size());
  return hex;
}

std::string to_hex(const NodeId& node) {
  return fmt::format("{:016x}{:016x}", node.high, node.low);
}

NodeId parse_node_id(std::string_view hex) {
  constexpr std::size_t half = 16;
  const auto parse_half = [&](std::size_t start, std::uint64_t& bits) {
    const char* end = hex.data() + start + half;
    return std::from_chars(hex.data() + start, end, bits, 16).ptr == end;
  };
  NodeId node;
  const bool is_valid =
      hex.size() == 2 * half && parse_half(0, node.high) && parse_half(half, node.low);
  return is_valid ? node : NodeId();
}

std::string short_name(std::uint64_t high_bits) { return fmt::format("{:08x}", high_bits >> 32U); }

}  // namespace ferry::detail
