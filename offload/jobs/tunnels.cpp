#include "offload/jobs/tunnels.hpp"

#include <sys/socket.h>

namespace ferry::detail {
namespace {

using Kind = ControlMessage::Kind;

constexpr std::size_t tunnel_window_bytes = stream_window_bytes / 4;

}  // namespace

void Tunnels::add(int stream, Descriptor socket) {
  if (!socket || stream < first_tunnel || is_full()) return send_({Kind::refused, stream});
  tunnels_[stream] = {std::move(socket)};
}

void Tunnels::receive(const ControlMessage& message) {
  const auto found = tunnels_.find(message.number);
  if (found == tunnels_.end()) return;
  auto& tunnel = found->second;
  if (message.kind == Kind::taken)
    tunnel.untaken -= std::min<std::size_t>(tunnel.untaken, message.size);
  if (message.kind == Kind::data) tunnel.unwritten += message.bytes;
  if (message.kind == Kind::data) tunnel.has_received_all = message.bytes.empty();
  if (message.kind == Kind::refused || tunnel.unwritten.size() > 2 * tunnel_window_bytes)
    tunnels_.erase(found);
}

void Tunnels::add_waits(std::vector<pollfd>& waits) const {
  for (const auto& [stream, tunnel] : tunnels_) {
    const bool reads = !tunnel.has_read_all && tunnel.untaken < tunnel_window_bytes;
    const auto events = (reads ? POLLIN : 0) | (tunnel.unwritten.empty() ? 0 : POLLOUT);
    if (events != 0) waits.push_back({tunnel.socket.get(), static_cast<short>(events), 0});
  }
}

void Tunnels::pump() {
  for (auto each = tunnels_.begin(); each != tunnels_.end();) {
    auto& [stream, tunnel] = *each;
    const bool is_broken = !write(stream, tunnel) || !read(stream, tunnel);
    if (is_broken) send_({Kind::refused, stream});
    each = is_broken || (tunnel.has_read_all && tunnel.is_shut) ? tunnels_.erase(each)
                                                                : std::next(each);
  }
}

bool Tunnels::read(int stream, Tunnel& tunnel) {
  if (tunnel.has_read_all || tunnel.untaken >= tunnel_window_bytes) return true;
  std::string bytes(stream_piece_bytes, '\0');
  const auto count = ::recv(tunnel.socket.get(), bytes.data(), bytes.size(), MSG_DONTWAIT);
  if (count < 0) return errno == EAGAIN || errno == EINTR;
  bytes.resize(static_cast<std::size_t>(count));
  tunnel.untaken += bytes.size();
  tunnel.has_read_all = bytes.empty();
  send_({Kind::data, stream, std::move(bytes)});
  return true;
}

bool Tunnels::write(int stream, Tunnel& tunnel) {
  if (!tunnel.unwritten.empty()) {
    const auto count = ::send(tunnel.socket.get(), tunnel.unwritten.data(), tunnel.unwritten.size(),
                              MSG_DONTWAIT | MSG_NOSIGNAL);
    if (count < 0) return errno == EAGAIN || errno == EINTR;
    tunnel.unwritten.erase(0, static_cast<std::size_t>(count));
    send_({Kind::taken, stream, {}, static_cast<std::uint64_t>(count)});
  }
  if (tunnel.has_received_all && tunnel.unwritten.empty() && !std::exchange(tunnel.is_shut, true))
    ::shutdown(tunnel.socket.get(), SHUT_WR);
  return true;
}

}  // namespace ferry::detail
