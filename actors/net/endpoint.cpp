#include "actors/net/endpoint.hpp"

#include <arpa/inet.h>
#include <fmt/core.h>
#include <ifaddrs.h>
#include <net/if.h>
#include <netdb.h>

#include <algorithm>
#include <array>
#include <cctype>
#include <charconv>

#include "actors/base/limits.hpp"

namespace ferry::detail {
namespace {

constexpr std::size_t most_addresses = 6;

std::string numeric_host(const sockaddr* address) {
  std::array<char, NI_MAXHOST> host{};
  const socklen_t size = address->sa_family == AF_INET ? sizeof(sockaddr_in) : sizeof(sockaddr_in6);
  ::getnameinfo(address, size, host.data(), host.size(), nullptr, 0, NI_NUMERICHOST);
  return host.data();
}

bool is_host_character(unsigned char each) {
  return std::isalnum(each) != 0 || each == '.' || each == '-' || each == '_' || each == ':' ||
         each == '%';
}

}  // namespace

Result<Endpoint> Endpoint::parse(std::string_view text) {
  const auto invalid =
      fail(Errc::invalid_argument,
           fmt::format("\"{}\" is not an address (write HOST:PORT, such as 192.0.2.7:7420)", text));
  const auto colon = text.rfind(':');
  if (colon == std::string_view::npos) return invalid;

  Endpoint endpoint;
  const auto* end = text.data() + text.size();
  const auto parsed = std::from_chars(text.data() + colon + 1, end, endpoint.port);
  if (parsed.ec != std::errc() || parsed.ptr != end) return invalid;

  auto host = text.substr(0, colon);
  if (host.starts_with('[') && host.ends_with(']')) {
    host = host.substr(1, host.size() - 2);
  } else if (host.find(':') != std::string_view::npos) {
    return invalid;
  }
  endpoint.host = host.empty() || host == "*" ? "0.0.0.0" : host;
  if (!std::ranges::all_of(endpoint.host, is_host_character)) return invalid;
  return endpoint;
}

std::string Endpoint::text() const {
  return is_ipv6() ? fmt::format("[{}]:{}", host, port) : fmt::format("{}:{}", host, port);
}

bool Endpoint::has_name() const {
  in_addr ignored{};
  return !is_ipv6() && ::inet_aton(host.c_str(), &ignored) == 0;
}

Result<Endpoint> Endpoint::numeric() const {
  return addresses_of(host).map([this](const auto& all) { return Endpoint{all.front(), port}; });
}

Result<std::vector<std::string>> addresses_of(const std::string& host) {
  addrinfo hints{};
  hints.ai_socktype = SOCK_STREAM;
  addrinfo* found = nullptr;
  if (const int status = ::getaddrinfo(host.c_str(), nullptr, &hints, &found); status != 0) {
    return fail(Errc::not_found, fmt::format("cannot look up {}: {}", host, gai_strerror(status)));
  }
  std::vector<std::string> addresses;
  for (const int family : {AF_INET, AF_INET6}) {
    const auto most = addresses.size() + limits::addresses_per_family;
    for (const auto* each = found; each != nullptr; each = each->ai_next) {
      if (each->ai_family != family || addresses.size() == most) continue;
      auto address = numeric_host(each->ai_addr);
      if (std::ranges::count(addresses, address) == 0) addresses.push_back(std::move(address));
    }
  }
  ::freeaddrinfo(found);
  return addresses;
}

std::vector<std::string> Endpoint::reachable_as() const {
  if (host != "0.0.0.0" && host != "::") return {text()};
  std::vector<std::string> addresses;
  ifaddrs* interfaces = nullptr;
  if (::getifaddrs(&interfaces) == 0) {
    for (const auto* each = interfaces; each != nullptr; each = each->ifa_next) {
      if (each->ifa_addr == nullptr || (each->ifa_flags & (IFF_UP | IFF_LOOPBACK)) != IFF_UP) {
        continue;
      }
      const auto family = each->ifa_addr->sa_family;
      if (family != AF_INET && (family != AF_INET6 || !is_ipv6())) continue;
      const Endpoint endpoint{numeric_host(each->ifa_addr), port};
      const bool link_local = endpoint.host.find('%') != std::string::npos;
      if (!link_local && addresses.size() + 1 < most_addresses)
        addresses.push_back(endpoint.text());
    }
    ::freeifaddrs(interfaces);
  }
  addresses.push_back(Endpoint{"127.0.0.1", port}.text());
  return addresses;
}

}  // namespace ferry::detail
