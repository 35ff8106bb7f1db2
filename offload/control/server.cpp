#include "offload/control/server.hpp"

#include <fcntl.h>
#include <fmt/core.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <sys/stat.h>

#include "persistence/base/cancellation.hpp"
#include "persistence/base/unix_socket.hpp"

namespace ferry::detail {
namespace {

using Kind = ControlMessage::Kind;

constexpr std::size_t most_clients = 1024;
constexpr std::size_t result_piece_bytes = std::size_t{1} << 20U;
/// Long enough for a mount to send its last writes home.
constexpr std::chrono::seconds job_patience{6};
/// How long a client may leave a message half sent, or a result unread.
constexpr timeval client_patience{5, 0};

ControlMessage failure(std::string why) { return {Kind::done, 1, std::move(why)}; }

}  // namespace

ControlServer::ControlServer(CommandHandler command_handler, JobHandler job_handler,
                             SiblingHandler sibling_handler)
    : command_handler_(std::move(command_handler)),
      job_handler_(std::move(job_handler)),
      sibling_handler_(std::move(sibling_handler)),
      interrupt_(::eventfd(0, EFD_CLOEXEC)),
      idle_(::eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)),
      stop_accepting_(::eventfd(0, EFD_CLOEXEC)),
      release_siblings_(::eventfd(0, EFD_CLOEXEC)) {
  if (!interrupt_ || !idle_ || !stop_accepting_ || !release_siblings_)
    throw Error::from_errno(errno, "cannot take commands");
}

ControlServer::~ControlServer() {
  if (!acceptor_.joinable()) return;
  ::unlinkat(directory_.get(), name_.c_str(), 0);
  ::eventfd_write(stop_accepting_.get(), 1);
  ::eventfd_write(release_siblings_.get(), 1);
  acceptor_.join();
  listener_ = {};  // Turns the waiting clients away now, and not after the last answer.
}

Descriptor ControlServer::connect_directly() {
  std::array<int, 2> ends{};
  if (::socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0)
    throw Error::from_errno(errno, "cannot make a socket");
  Descriptor client_end(ends[0]);
  start_serving(Descriptor(ends[1]));
  return client_end;
}

void ControlServer::listen(const std::filesystem::path& data, const std::string& name) {
  name_ = name;
  directory_ = Descriptor(::open(data.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC));
  if (!directory_) throw Error::from_errno(errno, "cannot open " + data.string());
  listener_ = Descriptor(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (!listener_) throw Error::from_errno(errno, "cannot make a socket");
  const auto address = control_address(directory_, name);
  ::unlinkat(directory_.get(), name_.c_str(), 0);  // A killed node leaves its socket behind.
  // On Linux the file takes the socket's mode, so the file is private from its first moment.
  if (::fchmod(listener_.get(), 0600) != 0 ||
      ::bind(listener_.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0 ||
      ::listen(listener_.get(), SOMAXCONN) != 0) {
    throw Error::from_errno(errno, "cannot make " + (data / name).string());
  }
  acceptor_ = std::thread([this] { accept_all(); });
}

void ControlServer::interrupt_all(std::chrono::milliseconds patience) {
  ::eventfd_write(interrupt_.get(), 1);
  ::eventfd_write(release_siblings_.get(), 1);
  const auto start = std::chrono::steady_clock::now();
  MutexLock lock(mutex_);
  client_left_.wait_until(lock, start + patience,
                          [&]() FERRY_REQUIRES(mutex_) { return clients_ == 0; });
  client_left_.wait_until(lock, start + job_patience,
                          [&]() FERRY_REQUIRES(mutex_) { return jobs_ == 0; });
}

std::shared_ptr<void> ControlServer::keep_open() {
  const MutexLock lock(mutex_);
  ++keepers_;
  return {nullptr, [this](void*) {
            const MutexLock released(mutex_);
            if (--keepers_ == 0) ::eventfd_write(idle_.get(), 1);
          }};
}

bool ControlServer::close_if_idle() {
  eventfd_t ignored = 0;
  ::eventfd_read(idle_.get(), &ignored);
  const MutexLock lock(mutex_);
  is_closed_ = clients_ + keepers_ == 0;
  return is_closed_;
}

void ControlServer::accept_all() {
  ::pthread_setname_np(::pthread_self(), "ferry.control");
  while (wait_unless(listener_, stop_accepting_)) {
    Descriptor socket(serving_.running() < most_clients
                          ? ::accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC)
                          : -1);
    if (!socket) {
      has_event(stop_accepting_, POLLIN, 20);  // Out of threads or descriptors: the client waits.
      continue;
    }
    for (const int option : {SO_RCVTIMEO, SO_SNDTIMEO}) {
      ::setsockopt(socket.get(), SOL_SOCKET, option, &client_patience, sizeof client_patience);
    }
    start_serving(std::move(socket));
  }
}

void ControlServer::start_serving(Descriptor socket) {
  serving_.run([this, client = std::make_shared<ControlChannel>(std::move(socket))] {
    serve(*client);
    ::shutdown(client->socket().get(), SHUT_RDWR);
  });
}

bool ControlServer::admit() {
  const MutexLock lock(mutex_);
  if (!is_closed_) ++clients_;
  return !is_closed_;
}

void ControlServer::serve(ControlChannel& client) {
  if (client.receive_greeting() != control_greeting) {
    // An older command prints an error in this form.
    send_all(client.socket(), fmt::format(R"({{"error":"{}"}})", control_version_mismatch));
    return;
  }
  if (!admit()) return;  // The client tries again, and then starts a node itself.
  send_all(client.socket(), control_greeting);
  client.send({Kind::hello});

  const auto request = client.receive();
  const bool is_job = request && request->kind == Kind::job && job_handler_;
  MutexLock lock(mutex_);
  if (is_job) ++jobs_;
  lock.unlock();
  const bool is_sibling = request && request->kind == Kind::sibling && sibling_handler_;
  if (is_job || is_sibling || (request && request->kind == Kind::command)) {
    auto done = is_job ? run_job(request->bytes, client) : run_command(*request, client);
    lock.lock();
    done.size = clients_ + keepers_ - 1;
    lock.unlock();
    client.send(done);
  }

  lock.lock();
  if (is_job) --jobs_;
  if (--clients_ == 0) ::eventfd_write(idle_.get(), 1);
  client_left_.notify_all();
}

ControlMessage ControlServer::run_command(const ControlMessage& request,
                                          ControlChannel& client) const try {
  // The socket becomes readable when the client sends `finish`, or has gone.
  const CancellationScope until_interrupted([&] {
    if (has_event(interrupt_, POLLIN, 0) || has_event(client.socket(), POLLIN, 0))
      throw Error(Errc::shut_down, "it was interrupted");
  });
  const ToClient to_client = [&](const ControlMessage& message) {
    const bool may_be_dropped = message.kind == Kind::progress;
    while (!has_event(client.socket(), POLLOUT, may_be_dropped ? 0 : 100)) {
      if (may_be_dropped) return;
      throw_if_cancelled();
    }
    if (!client.send(message)) throw Error(Errc::shut_down, "it was interrupted");
  };
  const auto result = request.kind == Kind::sibling
                          ? sibling_handler_(request.bytes, client, release_siblings_)
                          : command_handler_(request.bytes, to_client);
  // The client may still be writing out what it has been sent.
  while (!has_event(client.socket(), POLLOUT, 100)) throw_if_cancelled();
  for (std::size_t at = 0; at < result.size(); at += result_piece_bytes) {
    if (!client.send({Kind::result, 0, result.substr(at, result_piece_bytes)})) {
      // No message may follow one that was sent in part.
      ::shutdown(client.socket().get(), SHUT_RDWR);
      break;
    }
  }
  return {Kind::done};
} catch (const std::exception& error) {
  return failure(error.what());
}

ControlMessage ControlServer::run_job(const std::string& request, ControlChannel& client) const
    try {
  if (has_event(interrupt_, POLLIN, 0)) return failure("its node has stopped");
  // A program's output may wait for its reader for any time.
  constexpr timeval no_limit{};
  ::setsockopt(client.socket().get(), SOL_SOCKET, SO_SNDTIMEO, &no_limit, sizeof no_limit);
  return job_handler_(value_or_throw(decode<JobRequest>(request)), client, interrupt_);
} catch (const std::exception& error) {
  return failure(error.what());
}

}  // namespace ferry::detail
