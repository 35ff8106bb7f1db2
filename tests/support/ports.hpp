#pragma once

#include <arpa/inet.h>
#include <sys/un.h>

#include <list>
#include <mutex>
#include <random>
#include <stdexcept>
#include <string>

#include "persistence/base/descriptor.hpp"

namespace ferry::test {

inline sockaddr_in on_loopback(int port) {
  return {AF_INET, htons(static_cast<std::uint16_t>(port)), {htonl(INADDR_LOOPBACK)}};
}

/// A port that no other test gets while this process lives, for a server that binds it later, or
/// again after a stop. It is below those that the kernel hands out, and an abstract socket that is
/// named after it holds the claim.
inline int reserved_port() {
  static std::mutex mutex;
  static std::list<detail::Descriptor> claims;
  const auto binds = [](const detail::Descriptor& socket, const auto& address) {
    return socket &&
           ::bind(socket.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0;
  };
  std::random_device random;
  for (int tries = 0; tries < 1000; ++tries) {
    const int port = std::uniform_int_distribution(12'000, 32'000)(random);
    sockaddr_un name{AF_UNIX};
    ("ferry-test-port-" + std::to_string(port)).copy(name.sun_path + 1, sizeof name.sun_path - 1);
    detail::Descriptor claim(::socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
    const detail::Descriptor probe(::socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
    if (!binds(claim, name) || !binds(probe, on_loopback(port))) continue;
    const std::lock_guard lock(mutex);
    claims.push_back(std::move(claim));
    return port;
  }
  throw std::runtime_error("no port is free");
}

inline std::string reserved_address() { return "127.0.0.1:" + std::to_string(reserved_port()); }

inline bool is_listening(int port) {
  const detail::Descriptor socket(::socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
  const auto address = on_loopback(port);
  return socket &&
         ::connect(socket.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0;
}

}  // namespace ferry::test
