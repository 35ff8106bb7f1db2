#include "offload/cli/forwards.hpp"

#include <fmt/core.h>
#include <netinet/in.h>
#include <netinet/tcp.h>

#include <charconv>

namespace ferry::cli {
namespace {

using detail::Descriptor;

std::uint16_t port_in(std::string_view text) {
  std::uint16_t port = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), port);
  return error == std::errc() && end == text.end() ? port : 0;
}

/// Empty after a failure, which errno tells.
template <class SocketAddress>
Descriptor listen_at(const SocketAddress& address) {
  const auto* plain = reinterpret_cast<const sockaddr*>(&address);
  Descriptor socket(::socket(plain->sa_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  if (socket.get() < 0) return socket;
  const int yes = 1;
  ::setsockopt(socket.get(), SOL_SOCKET, SO_REUSEADDR, &yes, sizeof yes);
  ::setsockopt(socket.get(), IPPROTO_TCP, TCP_NODELAY, &yes, sizeof yes);
  const bool listens =
      ::bind(socket.get(), plain, sizeof address) == 0 && ::listen(socket.get(), SOMAXCONN) == 0;
  return listens ? std::move(socket) : Descriptor();
}

}  // namespace

detail::Result<Forward> parse_forward(const std::string& text) {
  const auto colon = text.find(':');
  const Forward forward{port_in(text.substr(0, colon)), port_in(text.substr(colon + 1))};
  if (forward.here != 0 && forward.there != 0) return forward;
  return detail::fail(
      Errc::invalid_argument,
      fmt::format("\"{}\" is neither PORT nor HERE:THERE, such as 8888 or 9000:80", text));
}

Forwards::Forwards(const std::vector<Forward>& forwards, const detail::Tunnels::Send& send)
    : send_(send), tunnels_(send) {
  for (const auto& [here, there] : forwards) {
    auto v4 = listen_at(sockaddr_in{AF_INET, htons(here), {htonl(INADDR_LOOPBACK)}, {}});
    if (!v4) {
      throw Error(Errc::busy, fmt::format("cannot listen on port {}: {} (give --forward OTHER:{})",
                                          here, std::generic_category().message(errno), there));
    }
    listeners_.push_back({std::move(v4), there});
    if (auto v6 = listen_at(sockaddr_in6{AF_INET6, htons(here), 0, IN6ADDR_LOOPBACK_INIT, 0}))
      listeners_.push_back({std::move(v6), there});
  }
}

void Forwards::add_waits(std::vector<pollfd>& waits, bool accepts) const {
  tunnels_.add_waits(waits);
  if (!accepts || tunnels_.is_full()) return;
  for (const auto& listener : listeners_) waits.push_back({listener.socket.get(), POLLIN, 0});
}

void Forwards::pump(bool accepts) {
  for (const auto& [listener, there] : listeners_) {
    Descriptor socket(accepts && !tunnels_.is_full()
                          ? ::accept4(listener.get(), nullptr, nullptr, SOCK_CLOEXEC)
                          : -1);
    if (!socket) continue;
    send_({detail::ControlMessage::Kind::open, next_stream_, {}, there});
    tunnels_.add(next_stream_++, std::move(socket));
  }
  tunnels_.pump();
}

}  // namespace ferry::cli
