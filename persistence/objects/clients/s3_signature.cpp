#include "persistence/objects/clients/s3_signature.hpp"

#include <fmt/chrono.h>
#include <fmt/format.h>
#include <sodium.h>

#include <array>
#include <sstream>

namespace ferry::detail {
namespace {

using Hash = std::array<unsigned char, crypto_hash_sha256_BYTES>;

const unsigned char* bytes_of(std::string_view text) {
  return reinterpret_cast<const unsigned char*>(text.data());
}

std::string hex_of(const Hash& hash) { return fmt::format("{:02x}", fmt::join(hash, "")); }

Hash sha256(std::string_view text) {
  Hash hash{};
  ::crypto_hash_sha256(hash.data(), bytes_of(text), text.size());
  return hash;
}

Hash hmac(std::string_view key, std::string_view text) {
  crypto_auth_hmacsha256_state state;
  Hash hash{};
  ::crypto_auth_hmacsha256_init(&state, bytes_of(key), key.size());
  ::crypto_auth_hmacsha256_update(&state, bytes_of(text), text.size());
  ::crypto_auth_hmacsha256_final(&state, hash.data());
  return hash;
}

std::string with_single_spaces(const std::string& value) {
  std::istringstream words(value);
  std::string joined;
  for (std::string word; words >> word;) joined += (joined.empty() ? "" : " ") + word;
  return joined;
}

}  // namespace

void sign(SignedParts& parts, const SigningKey& key, std::chrono::system_clock::time_point now) {
  const auto time =
      fmt::format("{:%Y%m%dT%H%M%SZ}", fmt::gmtime(std::chrono::system_clock::to_time_t(now)));
  parts.headers["x-amz-date"] = time;
  std::string lines;
  std::string names;
  for (const auto& [name, value] : parts.headers) {
    lines += fmt::format("{}:{}\n", name, with_single_spaces(value));
    names += (names.empty() ? "" : ";") + name;
  }
  const auto canonical =
      fmt::format("{}\n{}\n{}\n{}\n{}\n{}", parts.method, parts.path, parts.query, lines, names,
                  parts.headers.at("x-amz-content-sha256"));

  const std::array<std::string, 4> steps{time.substr(0, 8), key.region, "s3", "aws4_request"};
  auto derived = "AWS4" + key.secret;
  for (const auto& step : steps) {
    const auto next = hmac(derived, step);
    derived.assign(next.begin(), next.end());
  }
  const auto scope = fmt::format("{}", fmt::join(steps, "/"));
  const auto signature = hmac(
      derived, fmt::format("AWS4-HMAC-SHA256\n{}\n{}\n{}", time, scope, hex_of(sha256(canonical))));
  parts.headers["authorization"] =
      fmt::format("AWS4-HMAC-SHA256 Credential={}/{}, SignedHeaders={}, Signature={}", key.id,
                  scope, names, hex_of(signature));
}

}  // namespace ferry::detail
