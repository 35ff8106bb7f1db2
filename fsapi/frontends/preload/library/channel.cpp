#include "fsapi/frontends/preload/library/channel.hpp"

#include <pthread.h>
#include <sys/mman.h>
#include <sys/uio.h>

#include <algorithm>
#include <cstdlib>

#include "ferry/printable.hpp"
#include "fsapi/frontends/preload/library/fast_path/fast_path.hpp"

namespace ferry::preload {
namespace {

/// Out of the way of the numbers that programs choose, and within the usual limit.
constexpr int first_private_descriptor = 700;

struct Connection {
  int socket = -1;
  ino_t inode = 0;  ///< The program may have closed it and used the number again.
  bool is_busy = false;
};

[[gnu::tls_model("initial-exec")]] thread_local Connection own;
Run the_run;
bool is_loaded = false;
pthread_key_t thread_exit;

ino_t inode_of(int descriptor) {
  struct stat status{};
  return kernel(SYS_fstat, descriptor, &status) == 0 && S_ISSOCK(status.st_mode) ? status.st_ino
                                                                                 : 0;
}

void close_own() {
  if (own.socket >= 0 && inode_of(own.socket) == own.inode) kernel(SYS_close, own.socket);
  own = {};
}

void load() {
  const Quietly quietly;
  const char* setting = std::getenv(variable);
  is_loaded = environ != nullptr;
  if (setting == nullptr) return;
  // Programs overwrite their environment, and malloc may be what has called.
  const auto size = std::strlen(variable) + std::strlen(setting) + 2;
  const auto address =
      kernel(SYS_mmap, 0L, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1L, 0L);
  auto* entry = reinterpret_cast<char*>(address);  // NOLINT(performance-no-int-to-ptr)
  if (address == -1) std::abort();
  std::snprintf(entry, size, "%s=%s", variable, setting);
  auto rest = after(entry, std::strlen(variable) + 1);
  const auto name = before(rest, std::min(rest.find('\n'), the_run.name.size() - 1));
  std::memcpy(the_run.name.data(), name.data(), name.size());
  while (rest.find('\n') != std::string_view::npos && the_run.map_count < most_maps) {
    rest = after(rest, rest.find('\n') + 1);
    the_run.maps[the_run.map_count++] = before(rest, rest.find('\n'));
  }
  the_run.mask = static_cast<mode_t>(kernel(SYS_umask, 077));
  kernel(SYS_umask, the_run.mask);
  the_run.process = ::getpid();
  the_run.entry = entry;
  ::pthread_key_create(&thread_exit, [](void*) { close_own(); });
  ::pthread_atfork(share_all, nullptr, [] {
    the_run.process = ::getpid();
    close_own();
    forget_fast_path();
  });
}

int connect_to_node() {
  const auto low = static_cast<int>(kernel(SYS_socket, AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  const auto high =
      static_cast<int>(kernel(SYS_fcntl, low, F_DUPFD_CLOEXEC, first_private_descriptor));
  if (high >= 0) kernel(SYS_close, low);
  const int socket = high >= 0 ? high : low;
  sockaddr_un address{};
  const auto length = address_of(address, the_run.name.data(), 0);
  while (kernel(SYS_connect, socket, &address, length) != 0) {
    if (errno == EINTR) continue;
    kernel(SYS_close, socket);
    return -1;
  }
  return socket;
}

bool send_request(int socket, Call& call) {
  std::array<iovec, 3> pieces{{{&call.request, sizeof call.request},
                               {const_cast<char*>(call.first.data()), call.first.size()},
                               {const_cast<char*>(call.second.data()), call.second.size()}}};
  msghdr message{.msg_iov = pieces.data(), .msg_iovlen = pieces.size()};
  for (auto left = sizeof call.request + call.first.size() + call.second.size(); left > 0;) {
    const auto count = kernel(SYS_sendmsg, socket, &message, MSG_NOSIGNAL);
    if (count < 0 && errno != EINTR) return false;
    auto sent = static_cast<std::size_t>(std::max(count, 0L));
    left -= sent;
    for (auto& piece : pieces) {
      const auto part = std::min(sent, piece.iov_len);
      piece = {static_cast<char*>(piece.iov_base) + part, piece.iov_len - part};
      sent -= part;
    }
  }
  return true;
}

bool receive(int socket, void* buffer, std::size_t size, Call& call) {
  for (std::size_t done = 0; done < size;) {
    iovec piece{static_cast<char*>(buffer) + done, size - done};
    alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof(int))> control{};
    msghdr message{.msg_iov = &piece,
                   .msg_iovlen = 1,
                   .msg_control = control.data(),
                   .msg_controllen = control.size()};
    const bool closes = call.request.op != Op::open || (call.request.flags & O_CLOEXEC) != 0;
    const auto count = kernel(SYS_recvmsg, socket, &message, closes ? MSG_CMSG_CLOEXEC : 0);
    if (count == 0) errno = EIO;
    if (count <= 0 && (errno != EINTR || call.is_interruptible)) return false;
    if (count < 0) continue;
    done += static_cast<std::size_t>(count);
    if (const auto* header = CMSG_FIRSTHDR(&message)) {
      std::memcpy(&call.descriptor, CMSG_DATA(header), sizeof call.descriptor);
    }
  }
  return true;
}

bool exchange(int socket, Call& call) {
  if (!send_request(socket, call) || !receive(socket, &call.reply, sizeof call.reply, call)) {
    return false;
  }
  if (call.allocates && call.reply.error == 0) {
    call.capacity = call.reply.size;
    // A program may copy a whole struct dirent from the last record.
    call.buffer = std::calloc(1, call.capacity + 2 * std::size_t{NAME_MAX});
    if (call.buffer == nullptr) return false;
  }
  const auto kept = std::min<std::size_t>(call.reply.size, call.capacity);
  if (!receive(socket, call.buffer, kept, call)) return false;
  std::array<char, 512> dropped{};
  for (auto done = kept; done < call.reply.size; done += dropped.size()) {
    const auto size = std::min<std::size_t>(dropped.size(), call.reply.size - done);
    if (!receive(socket, dropped.data(), size, call)) return false;
  }
  return true;
}

}  // namespace

Run& run() {
  if (!is_loaded) load();
  return the_run;
}

int refuse(std::string_view subject, std::string_view what, int error) {
  Path line;
  for (const std::string_view part : {{"ferry: "}, before(subject, 900), {": "}, what}) {
    detail::write_printable(part, [&](std::string_view piece) { line.append(piece); });
  }
  line.append("\n");
  kernel(SYS_write, STDERR_FILENO, line.c_str(), line.view().size());
  return fail(error);
}

std::uint64_t handle_of(int descriptor) {
  if (descriptor < 0 || run().entry == nullptr) return 0;
  const Quietly quietly;
  sockaddr_un address{};
  socklen_t length = sizeof address - 1;
  if (kernel(SYS_getsockname, descriptor, &address, &length) != 0 ||
      address.sun_family != AF_UNIX) {
    return 0;
  }
  const std::string_view name = &address.sun_path[1];
  const std::string_view ours = the_run.name.data();
  return name.starts_with(ours) ? std::strtoull(name.data() + ours.size() + 1, nullptr, 10) : 0;
}

long Call::perform() { return perform_by_fast_path(*this); }

long Call::send() {
  const int saved = errno;
  request.first_size = static_cast<std::uint32_t>(first.size());
  request.second_size = static_cast<std::uint32_t>(second.size());
  // A signal handler may call in the middle of another call.
  const bool is_apart = own.is_busy || is_interruptible || !owns_memory();
  if (!is_apart) own.is_busy = true;
  if (!is_apart && (own.socket < 0 || inode_of(own.socket) != own.inode)) {
    own.socket = connect_to_node();
    own.inode = inode_of(own.socket);
    ::pthread_setspecific(thread_exit, &own);
  }
  const int socket = is_apart ? connect_to_node() : own.socket;
  const bool is_answered = socket >= 0 && exchange(socket, *this);
  const int cause = errno;
  if (is_apart) {
    kernel(SYS_close, socket);
  } else if (!is_answered) {
    close_own();
  }
  if (!is_apart) own.is_busy = false;
  if (!is_answered) return fail(cause == EINTR || cause == EFAULT || cause == ENOMEM ? cause : EIO);
  errno = saved;
  return reply.error != 0 ? fail(reply.error) : reply.result;
}

}  // namespace ferry::preload
