// Blocking calls on stream sockets. None raises SIGPIPE or is ended by another signal.
#pragma once

#include <poll.h>
#include <sys/socket.h>

#include <array>
#include <cerrno>
#include <cstring>
#include <string_view>

#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

inline bool has_event(const Descriptor& descriptor, short events, int timeout_ms) {
  pollfd wait{descriptor.get(), events, 0};
  return ::poll(&wait, 1, timeout_ms) > 0;
}

/// Waits until `wanted` is readable. Returns false if `stop` is.
inline bool wait_unless(const Descriptor& wanted, const Descriptor& stop) {
  std::array<pollfd, 2> waits{{{stop.get(), POLLIN, 0}, {wanted.get(), POLLIN, 0}}};
  while (::poll(waits.data(), waits.size(), -1) <= 0) {
  }
  return waits[0].revents == 0;
}

/// Returns false at a failure. The descriptor `passed`, unless it is negative, goes with the first
/// byte.
inline bool send_all(const Descriptor& socket, std::string_view bytes, int passed = -1) {
  while (!bytes.empty()) {
    iovec piece{const_cast<char*>(bytes.data()), bytes.size()};
    alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof passed)> control{};
    msghdr message{.msg_iov = &piece, .msg_iovlen = 1};
    if (passed >= 0) {
      message.msg_control = control.data();
      message.msg_controllen = control.size();
      auto* header = reinterpret_cast<cmsghdr*>(control.data());
      *header = {CMSG_LEN(sizeof passed), SOL_SOCKET, SCM_RIGHTS};
      std::memcpy(CMSG_DATA(header), &passed, sizeof passed);
    }
    const auto count = ::sendmsg(socket.get(), &message, MSG_NOSIGNAL);
    if (count < 0 && errno != EINTR) return false;
    if (count <= 0) continue;
    bytes.remove_prefix(static_cast<std::size_t>(count));
    passed = -1;
  }
  return true;
}

/// Returns false at a failure or the end. A descriptor that comes with the bytes goes to `passed`.
inline bool receive_all(const Descriptor& socket, void* buffer, std::size_t size,
                        Descriptor* passed = nullptr) {
  for (std::size_t done = 0; done < size;) {
    iovec piece{static_cast<char*>(buffer) + done, size - done};
    alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof(int))> control{};
    msghdr message{.msg_iov = &piece,
                   .msg_iovlen = 1,
                   .msg_control = control.data(),
                   .msg_controllen = passed != nullptr ? control.size() : 0};
    const auto count = ::recvmsg(socket.get(), &message, MSG_CMSG_CLOEXEC);
    if (count == 0 || (count < 0 && errno != EINTR)) return false;
    if (count < 0) continue;
    done += static_cast<std::size_t>(count);
    if (const auto* header = CMSG_FIRSTHDR(&message); header != nullptr && passed != nullptr) {
      int number = -1;
      std::memcpy(&number, CMSG_DATA(header), sizeof number);
      *passed = Descriptor(number);
    }
  }
  return true;
}

}  // namespace ferry::detail
