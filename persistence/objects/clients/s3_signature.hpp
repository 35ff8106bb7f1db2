// AWS Signature Version 4. libcurl has its own, but it signs by this device's clock alone, and its
// versions disagree on how a path is to be encoded.
#pragma once

#include <chrono>
#include <map>
#include <string>

namespace ferry::detail {

/// The parts of a request that its signature covers, each exactly as it is sent.
struct SignedParts {
  std::string method;
  std::string path;   ///< Percent-encoded.
  std::string query;  ///< Percent-encoded, sorted by name, and with an "=" after each name.
  std::map<std::string, std::string> headers;  ///< By lower-case name, with x-amz-content-sha256.
};

struct SigningKey {
  std::string id;
  std::string secret;
  std::string region;
};

/// Adds x-amz-date and authorization to the headers.
void sign(SignedParts& parts, const SigningKey& key, std::chrono::system_clock::time_point now);

}  // namespace ferry::detail
