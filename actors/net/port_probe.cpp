#include "actors/net/port_probe.hpp"

#include <fmt/format.h>
#include <netdb.h>
#include <poll.h>
#include <sys/socket.h>

#include <cstring>

#include "actors/net/sockets.hpp"
#include "persistence/base/unix_socket.hpp"

namespace ferry::detail {
namespace {

using Kind = PortFinding::Kind;

constexpr int connect_patience_ms = 3000;
constexpr int greeting_patience_ms = 1500;

/// Returns an errno, or 0.
int connect_to(const Endpoint& numeric, Descriptor& socket) {
  const addrinfo hints{.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (::getaddrinfo(numeric.host.c_str(), std::to_string(numeric.port).c_str(), &hints, &found) !=
      0)
    return EINVAL;
  const std::unique_ptr<addrinfo, decltype(&::freeaddrinfo)> address(found, &::freeaddrinfo);
  socket = Descriptor(::socket(address->ai_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  if (!socket) return errno;
  if (::connect(socket.get(), address->ai_addr, address->ai_addrlen) != 0 && errno != EINPROGRESS)
    return errno;
  if (!has_event(socket, POLLOUT, connect_patience_ms)) return ETIMEDOUT;
  int error = 0;
  socklen_t size = sizeof error;
  return ::getsockopt(socket.get(), SOL_SOCKET, SO_ERROR, &error, &size) == 0 ? error : errno;
}

// ZMTP 3 has each side send this signature unasked: 0xFF, eight bytes of padding, 0x7F.
bool is_greeted_by_zeromq(const Descriptor& socket) {
  std::array<unsigned char, 10> signature{};
  for (std::size_t done = 0; done < signature.size();) {
    if (!has_event(socket, POLLIN, greeting_patience_ms)) return false;
    const auto count = ::read(socket.get(), signature.data() + done, signature.size() - done);
    if (count <= 0) return false;
    done += static_cast<std::size_t>(count);
  }
  return signature.front() == 0xFF && signature.back() == 0x7F;
}

PortFinding probe(const Endpoint& numeric) {
  Descriptor socket;
  const int error = connect_to(numeric, socket);
  if (error == ECONNREFUSED)
    return {Kind::closed, "nothing listens on that port", "check that ferry serve runs there"};
  if (error != 0)
    return {Kind::unreachable, std::strerror(error),
            "check the network, and any firewall on the way"};
  if (!is_greeted_by_zeromq(socket))
    return {Kind::other_service, "the program on that port does not speak Ferry", "check the port"};
  return {Kind::ferry_node, "the Ferry node on that port has another key",
          "check that it is the right node and data directory"};
}

}  // namespace

PortFinding probe_port(const std::string& address) {
  constexpr std::size_t most_addresses = 2;
  const auto endpoint = Endpoint::parse(address);
  const auto hosts =
      endpoint.and_then([](const Endpoint& each) { return addresses_of(each.host); });
  if (!hosts) return {Kind::unknown_name, hosts.error().what(), "check the name"};
  PortFinding best;
  for (std::size_t index = 0; index < std::min(hosts->size(), most_addresses); ++index) {
    if (auto found = probe({hosts->at(index), endpoint->port}); found.kind > best.kind)
      best = std::move(found);
  }
  return best;
}

bool shakes_hands(const KeyPair& own, const std::string& address, const std::string& public_key) {
  Sockets sockets(own);
  const auto endpoint = Endpoint::parse(address);
  if (!endpoint || !sockets.dial(*endpoint, public_key)) return false;
  for (const auto deadline = Clock::now() + std::chrono::seconds(2); Clock::now() < deadline;) {
    const auto events = sockets.wait(deadline);
    if (!events.empty()) return events.front().kind == Sockets::Event::Kind::connected;
  }
  return false;
}

}  // namespace ferry::detail
