#include "actors/identity/token.hpp"

#include <sodium.h>

#include <cctype>
#include <cstring>

#include "actors/identity/keys.hpp"

namespace ferry::detail {
namespace {

constexpr std::string_view prefix = "ferry1_";
constexpr std::size_t checksum_length = 8;
constexpr int alphabet = sodium_base64_VARIANT_URLSAFE_NO_PADDING;

std::string checksum(std::string_view text) { return short_name(node_id_of(text)); }

}  // namespace

std::string format_token(const Token& token) {
  const auto bytes = encode(token).bytes;
  std::string text(sodium_base64_encoded_len(bytes.size(), alphabet), '\0');
  sodium_bin2base64(text.data(), text.size(), reinterpret_cast<const unsigned char*>(bytes.data()),
                    bytes.size(), alphabet);
  text.resize(std::strlen(text.c_str()));
  return std::string(prefix) + text + checksum(text);
}

Result<Token> parse_token(std::string text) {
  std::erase_if(text, [](unsigned char each) { return std::isspace(each) != 0; });
  if (!text.starts_with(prefix)) {
    const bool newer = text.size() > prefix.size() && text.starts_with("ferry") && text[6] == '_';
    return newer
               ? fail(Errc::version_mismatch, "the token is from a newer Ferry (upgrade this one)")
               : fail(Errc::invalid_argument, "that is not a token (get one with ferry invite)");
  }
  const auto damaged = fail(Errc::invalid_argument, "the token is damaged (copy all of it again)");
  if (text.size() < prefix.size() + checksum_length) return damaged;
  const auto body = text.substr(prefix.size(), text.size() - prefix.size() - checksum_length);
  if (!text.ends_with(checksum(body))) return damaged;

  std::string bytes(body.size(), '\0');
  std::size_t size = 0;
  if (sodium_base642bin(reinterpret_cast<unsigned char*>(bytes.data()), bytes.size(), body.data(),
                        body.size(), nullptr, &size, nullptr, alphabet) != 0) {
    return damaged;
  }
  auto token = decode<Token>({bytes.data(), size});
  if (!token || token->inviter_public_key.size() != key_bytes ||
      token->secret_key.size() != key_bytes) {
    return damaged;
  }
  return token;
}

std::chrono::seconds unix_time() {
  return std::chrono::floor<std::chrono::seconds>(
      std::chrono::system_clock::now().time_since_epoch());
}

}  // namespace ferry::detail
