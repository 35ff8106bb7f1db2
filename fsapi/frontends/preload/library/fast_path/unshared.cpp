#include <atomic>

#include "fsapi/frontends/preload/library/fast_path/fast_path.hpp"

namespace ferry::preload {
namespace {

struct Unshared {
  std::atomic<std::uint64_t> handle;
  std::atomic<int> descriptor;
};

std::array<Unshared, 16> unshared;

void share(Unshared& entry, std::uint64_t handle) {
  const int descriptor = entry.descriptor;
  if (handle == 0 || !entry.handle.compare_exchange_strong(handle, 0) ||
      handle_of(descriptor) != handle)
    return;
  const Quietly quietly;
  sockaddr_un address{};
  const auto length = address_of(address, run().name.data(), 0);
  char answer = 0;
  while (kernel(SYS_connect, descriptor, &address, length) != 0 && errno == EINTR) {
  }
  while (kernel(SYS_read, descriptor, &answer, 1) < 0 && errno == EINTR) {
  }
  constexpr timeval at_once{0, 1};
  kernel(SYS_setsockopt, descriptor, SOL_SOCKET, SO_RCVTIMEO, &at_once, sizeof at_once);
}

}  // namespace

int open_unshared(std::uint64_t handle) {
  for (auto& entry : unshared) {
    if (entry.handle != 0) continue;
    const auto descriptor =
        static_cast<int>(kernel(SYS_socket, AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
    sockaddr_un address{};
    const auto length = address_of(address, run().name.data(), handle);
    if (descriptor <= STDERR_FILENO || kernel(SYS_bind, descriptor, &address, length) != 0) {
      kernel(SYS_close, descriptor);
      break;
    }
    entry.descriptor = descriptor;
    entry.handle = handle;
    return descriptor;
  }
  return -1;
}

bool forget_unshared(std::uint64_t handle) {
  for (auto& entry : unshared) {
    if (entry.handle == handle)
      return owns_memory() && entry.handle.compare_exchange_strong(handle, 0);
  }
  return false;
}

void share(int descriptor) {
  for (auto& entry : unshared) {
    if (entry.descriptor == descriptor) share(entry, entry.handle);
  }
}

void share_all() {
  for (auto& entry : unshared) share(entry, entry.handle);
}

void expose_if_standard(int descriptor) {
  const auto handle =
      descriptor == STDOUT_FILENO || descriptor == STDERR_FILENO ? handle_of(descriptor) : 0;
  const Quietly quietly;
  if ((handle & has_fast_paths) != 0) ask({Op::expose, {handle}});
}

namespace {

[[gnu::constructor]] void expose_inherited() {
  for (const int descriptor : {STDOUT_FILENO, STDERR_FILENO}) expose_if_standard(descriptor);
}

}  // namespace
}  // namespace ferry::preload

using namespace ferry::preload;

FERRY_DEFINE(int, dup, (int descriptor)) {
  share(descriptor);
  const int copy = FERRY_NEXT(dup)(descriptor);
  expose_if_standard(copy);
  return copy;
}

FERRY_DEFINE(ssize_t, sendmsg, (int socket, const msghdr* message, int flags)) {
  if (message != nullptr && message->msg_controllen > 0) share_all();
  return FERRY_NEXT(sendmsg)(socket, message, flags);
}
