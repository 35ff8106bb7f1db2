#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "persistence/base/result.hpp"

namespace ferry::detail {

/// A TCP address as users write it: HOST:PORT, [IPV6]:PORT, or :PORT for all interfaces.
struct Endpoint {
  std::string host;
  std::uint16_t port = 0;

  static Result<Endpoint> parse(std::string_view text);

  [[nodiscard]] bool is_ipv6() const { return host.find(':') != std::string::npos; }
  [[nodiscard]] std::string text() const;

  /// Whether `host` is a name, and not an address in numbers.
  [[nodiscard]] bool has_name() const;
  /// This endpoint, with the first of addresses_of(host) as its host.
  [[nodiscard]] Result<Endpoint> numeric() const;

  /// What another machine could dial to reach a socket that listens here, likeliest first.
  [[nodiscard]] std::vector<std::string> reachable_as() const;
};

/// The addresses of a host in numbers, those of IPv4 first. For a name it may block for long.
Result<std::vector<std::string>> addresses_of(const std::string& host);

}  // namespace ferry::detail
