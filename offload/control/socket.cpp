#include "offload/control/socket.hpp"

#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>

#include <array>
#include <cerrno>

#include "ferry/error.hpp"
#include "persistence/base/unix_socket.hpp"

namespace ferry::detail {
namespace {

constexpr const char* socket_name = "control.sock";
constexpr std::size_t most_request_bytes = 1 << 20;
constexpr std::size_t most_clients = 1024;
/// For a mount to send its last writes home.
constexpr std::chrono::seconds job_patience{6};
constexpr timeval client_patience{5, 0};

/// A socket's path can have only 107 bytes, so it is named through its open directory.
sockaddr_un address_in(const Descriptor& directory) {
  sockaddr_un address{AF_UNIX, {}};
  (directory.proc_path() + "/" + socket_name).copy(address.sun_path, sizeof address.sun_path - 1);
  return address;
}

/// Everything up to a newline or the other side's shutdown.
std::optional<std::string> receive_line(const Descriptor& socket, std::size_t most) {
  std::string bytes;
  std::array<char, 16384> buffer{};
  while (bytes.size() <= most) {
    const auto count = ::recv(socket.get(), buffer.data(), buffer.size(), 0);
    if (count == 0) return bytes;
    if (count < 0 && errno != EINTR) break;
    if (count > 0) bytes.append(buffer.data(), static_cast<std::size_t>(count));
    if (bytes.ends_with('\n')) return bytes;
  }
  return std::nullopt;
}

}  // namespace

ControlServer::ControlServer(const std::filesystem::path& data, Handler handler,
                             JobHandler job_handler)
    : handler_(std::move(handler)),
      job_handler_(std::move(job_handler)),
      interrupt_(::eventfd(0, EFD_CLOEXEC)),
      idle_(::eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)),
      directory_(::open(data.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC)),
      listener_(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0)),
      stop_(::eventfd(0, EFD_CLOEXEC)) {
  const auto address = address_in(directory_);
  ::unlinkat(directory_.get(), socket_name, 0);  // A node that was killed leaves its own behind.
  // On Linux the file takes the socket's mode, so it is private from its first moment.
  if (!stop_ || !interrupt_ || !idle_ || ::fchmod(listener_.get(), 0600) != 0 ||
      ::bind(listener_.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0 ||
      ::listen(listener_.get(), SOMAXCONN) != 0) {
    throw Error::from_errno(errno, "cannot make " + (data / socket_name).string());
  }
  thread_ = std::thread([this] { accept_all(); });
}

ControlServer::~ControlServer() {
  ::unlinkat(directory_.get(), socket_name, 0);
  ::eventfd_write(stop_.get(), 1);
  thread_.join();
  listener_ = {};  // Sends those who were not accepted away now, and not after the last answer.
}

void ControlServer::interrupt_all(std::chrono::milliseconds patience) {
  ::eventfd_write(interrupt_.get(), 1);
  const auto start = std::chrono::steady_clock::now();
  const auto is_within = [&](auto time) { return std::chrono::steady_clock::now() < start + time; };
  while ((handling_ > 0 && is_within(patience)) || (jobs_ > 0 && is_within(job_patience))) {
    std::this_thread::sleep_for(std::chrono::milliseconds(5));
  }
}

void ControlServer::accept_all() {
  ::pthread_setname_np(::pthread_self(), "ferry.control");
  for (;;) {
    std::array<pollfd, 2> waits{{{stop_.get(), POLLIN, 0}, {listener_.get(), POLLIN, 0}}};
    if (::poll(waits.data(), waits.size(), -1) <= 0) continue;
    if (waits[0].revents != 0) return;

    Descriptor client(answering_.running() < most_clients
                          ? ::accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC)
                          : -1);
    if (!client) {
      ::poll(waits.data(), 1, 20);  // Out of threads or descriptors: the client waits its turn.
      continue;
    }
    for (const int option : {SO_RCVTIMEO, SO_SNDTIMEO}) {
      ::setsockopt(client.get(), SOL_SOCKET, option, &client_patience, sizeof client_patience);
    }
    answering_.run(
        [this, client = std::make_shared<Descriptor>(std::move(client))] { answer(*client); });
  }
}

void ControlServer::answer(const Descriptor& client) {
  if (const auto request = receive_line(client, most_request_bytes)) {
    ++handling_;
    if (*request != conversation_request) {
      send_all(client, handler_(*request, [&] {
                 return has_event(interrupt_, POLLIN, 0) || has_event(client, POLLRDHUP, 0);
               }));
    } else if (job_handler_ && !is_closed_) {
      ++jobs_;
      constexpr timeval no_limit{};
      ::setsockopt(client.get(), SOL_SOCKET, SO_SNDTIMEO, &no_limit, sizeof no_limit);
      Conversation command(client);
      auto done = job_handler_(command, interrupt_);
      done.size = static_cast<std::uint64_t>(handling_ - 1);
      command.say(done);
      --jobs_;
    }
    if (--handling_ == 0) ::eventfd_write(idle_.get(), 1);
  }
  ::shutdown(client.get(), SHUT_RDWR);
}

bool ControlServer::close_if_idle() {
  eventfd_t ignored = 0;
  ::eventfd_read(idle_.get(), &ignored);
  // A job that comes in between is turned away, and asks again.
  is_closed_ = true;
  return is_closed_ = handling_ == 0;
}

Descriptor connect_to_node(const std::filesystem::path& data) {
  const Descriptor directory(::open(data.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC));
  if (!directory) return {};
  Descriptor socket(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  const auto address = address_in(directory);
  if (socket &&
      ::connect(socket.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0) {
    return socket;
  }
  if (errno == ENOENT || errno == ECONNREFUSED) return {};
  throw Error::from_errno(errno, "cannot reach the node in " + data.string());
}

std::optional<std::string> ask_running_node(const std::filesystem::path& data,
                                            const std::string& request,
                                            const Interrupted& interrupted) {
  const auto socket = connect_to_node(data);
  if (!socket) return std::nullopt;
  send_all(socket, request + '\n');
  while (!has_event(socket, POLLIN, 100)) {
    if (interrupted()) ::shutdown(socket.get(), SHUT_WR);
  }
  auto answer = receive_line(socket, SIZE_MAX);
  // A reset means that the node went away with the request unread.
  if (!answer && errno == ECONNRESET) return std::nullopt;
  if (!answer || answer->empty()) {
    throw Error(Errc::shut_down, "the node in " + data.string() + " stopped before it answered");
  }
  return answer;
}

}  // namespace ferry::detail
