#pragma once

#include "actors/wire/codec.hpp"

namespace ferry::detail {

/// An invitation. Its key opens one connection to the inviter, which is good only for joining.
struct Token {
  std::string inviter_public_key;
  std::string secret_key;
  std::chrono::seconds expires{};  ///< Since 1970, on the inviter's clock.
  std::vector<std::string> addresses;
  FERRY_FIELDS(inviter_public_key, secret_key, expires, addresses)
};

/// One word, with a version and a checksum.
std::string format_token(const Token& token);

/// Ignores white space, which mail and terminals add.
Result<Token> parse_token(std::string text);

std::chrono::seconds unix_time();

}  // namespace ferry::detail
