#include "actors/net/local_socket.hpp"

#include <sys/socket.h>

#include <array>
#include <cerrno>
#include <vector>

#include "actors/base/limits.hpp"
#include "ferry/error.hpp"

namespace ferry::detail {

std::pair<Descriptor, Descriptor> make_local_connection() {
  std::array<int, 2> ends{};
  if (::socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends.data()) != 0)
    throw Error::from_errno(errno, "cannot make a socket");
  // A packet must fit into the send buffer. The kernel may grant less than this.
  constexpr int buffer_bytes = limits::mib;
  for (const int end : ends)
    ::setsockopt(end, SOL_SOCKET, SO_SNDBUF, &buffer_bytes, sizeof buffer_bytes);
  return {Descriptor(ends[0]), Descriptor(ends[1])};
}

bool LocalSocket::send_now(std::string_view packet) {
  return ::send(socket_.get(), packet.data(), packet.size(), MSG_DONTWAIT | MSG_NOSIGNAL) >= 0 ||
         errno != EAGAIN;
}

bool LocalSocket::send(std::string_view packet) {
  if (queue_.empty() && send_now(packet)) return true;
  if (queued_bytes_ >= limits::local_queue_bytes) return false;
  queued_bytes_ += queue_.emplace_back(packet).size();
  return true;
}

void LocalSocket::flush() {
  for (; !queue_.empty() && send_now(queue_.front()); queue_.pop_front())
    queued_bytes_ -= queue_.front().size();
}

std::optional<std::string> LocalSocket::receive() {
  thread_local std::vector<char> buffer(limits::packet_bytes);
  auto size = ::recv(socket_.get(), buffer.data(), buffer.size(), MSG_DONTWAIT);
  // If the other end closed with packets unread, this error comes once, ahead of what it had sent.
  if (size < 0 && errno == ECONNRESET)
    size = ::recv(socket_.get(), buffer.data(), buffer.size(), MSG_DONTWAIT);
  if (size < 0) return errno == EAGAIN ? std::nullopt : std::optional(std::string());
  return std::string(buffer.data(), static_cast<std::size_t>(size));
}

}  // namespace ferry::detail
