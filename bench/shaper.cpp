#include "bench/shaper.hpp"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>

#include <deque>
#include <stdexcept>

namespace ferry::bench {
namespace {

using detail::Descriptor;
using Clock = std::chrono::steady_clock;

/// Small, so that bytes trickle out as they would from a real link.
constexpr std::size_t piece_bytes = 8192;
constexpr std::size_t most_queued_pieces = 1024;
/// How far ahead a connection may book a shared wire.
constexpr std::chrono::milliseconds turn_time{5};

sockaddr_in loopback(std::uint16_t port) {
  return {AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {}};
}

Descriptor tcp_socket() { return Descriptor(::socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)); }

}  // namespace

class Shaper::Connection {
 public:
  Connection(Shaper& shaper, Descriptor client, Descriptor server)
      : shaper_(shaper), client_(std::move(client)), server_(std::move(server)) {
    const int on = 1;
    const linger reset_on_close{1, 0};
    for (const int socket : {client_.get(), server_.get()}) {
      ::setsockopt(socket, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
      ::setsockopt(socket, SOL_SOCKET, SO_LINGER, &reset_on_close, sizeof reset_on_close);
    }
    up_ = std::jthread([this] { carry(client_.get(), server_.get()); });
    down_ = std::jthread([this] { carry(server_.get(), client_.get()); });
  }

  ~Connection() {
    cut_ = true;
    ::shutdown(client_.get(), SHUT_RDWR);
    ::shutdown(server_.get(), SHUT_RDWR);
  }

 private:
  struct Piece {
    Clock::time_point due;
    std::string bytes;
  };

  void carry(int from, int to) {
    std::deque<Piece> queue;
    const auto& shape = shaper_.shape_;
    const bool is_up = from == client_.get();
    if (shape.is_shared && is_up) std::this_thread::sleep_for(shape.round_trip);
    auto wire_free_at = Clock::now();
    for (bool open = true; !cut_ && (open || !queue.empty());) {
      if (!queue.empty() && queue.front().due <= Clock::now()) {
        const auto& bytes = queue.front().bytes;
        if (::send(to, bytes.data(), bytes.size(), MSG_NOSIGNAL) < 0) break;
        queue.pop_front();
      } else if (shape.is_shared && wire_free_at > Clock::now() + 2 * turn_time) {
        std::this_thread::sleep_until(std::min(queue.front().due, wire_free_at - turn_time));
      } else if (wait(open && queue.size() < most_queued_pieces ? from : -1, queue)) {
        std::string bytes(piece_bytes, '\0');
        const auto count = ::recv(from, bytes.data(), bytes.size(), 0);
        open = count > 0;
        if (!open || shaper_.silent_) continue;
        bytes.resize(static_cast<std::size_t>(count));
        shaper_.bytes_ += bytes.size();
        const std::lock_guard lock(shaper_.wires_mutex_);
        auto& wire = shape.is_shared ? shaper_.wires_free_at_.at(is_up ? 1 : 0) : wire_free_at;
        wire_free_at = wire = std::max(wire, Clock::now()) + time_on_wire(bytes.size());
        queue.push_back({wire_free_at + shaper_.shape_.round_trip / 2, std::move(bytes)});
      }
    }
    if (!shaper_.silent_) ::shutdown(to, SHUT_WR);
  }

  /// Returns true when `socket` has bytes, and false when the first piece is due.
  static bool wait(int socket, const std::deque<Piece>& queue) {
    pollfd readable{socket, POLLIN, 0};
    if (queue.empty()) return ::poll(&readable, 1, -1) > 0;
    const auto left = std::max<std::int64_t>(0, (queue.front().due - Clock::now()).count());
    const timespec timeout{left / 1'000'000'000, left % 1'000'000'000};
    return ::ppoll(&readable, 1, &timeout, nullptr) > 0;
  }

  [[nodiscard]] Clock::duration time_on_wire(std::size_t bytes) const {
    const auto rate = shaper_.shape_.bits_per_second;
    return std::chrono::duration_cast<Clock::duration>(
        std::chrono::duration<double>(rate > 0 ? 8.0 * static_cast<double>(bytes) / rate : 0));
  }

  Shaper& shaper_;
  Descriptor client_;
  Descriptor server_;
  std::atomic<bool> cut_ = false;
  std::jthread up_;
  std::jthread down_;
};

Shaper::Shaper(const std::string& target, LinkShape shape)
    : target_port_(static_cast<std::uint16_t>(std::stoi(target.substr(target.rfind(':') + 1)))),
      shape_(shape),
      listener_(tcp_socket()) {
  auto address = loopback(0);
  auto* generic = reinterpret_cast<sockaddr*>(&address);
  socklen_t size = sizeof address;
  if (!listener_ || ::bind(listener_.get(), generic, size) != 0 ||
      ::listen(listener_.get(), 64) != 0 || ::getsockname(listener_.get(), generic, &size) != 0) {
    throw std::runtime_error("the shaper cannot listen on loopback");
  }
  address_ = "127.0.0.1:" + std::to_string(ntohs(address.sin_port));
  thread_ = std::thread([this] { accept_all(); });
}

Shaper::~Shaper() {
  ::shutdown(listener_.get(), SHUT_RDWR);
  thread_.join();
  cut();
}

void Shaper::cut() {
  const std::lock_guard lock(mutex_);
  connections_.clear();
}

void Shaper::set_silent(bool silent) {
  const std::lock_guard lock(mutex_);
  if (!silent) connections_.clear();
  silent_ = silent;
}

void Shaper::accept_all() {
  while (Descriptor client{::accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC)}) {
    auto server = tcp_socket();
    const auto target = loopback(target_port_);
    if (!server ||
        ::connect(server.get(), reinterpret_cast<const sockaddr*>(&target), sizeof target) != 0) {
      continue;
    }
    const std::lock_guard lock(mutex_);
    connections_.push_back(
        std::make_unique<Connection>(*this, std::move(client), std::move(server)));
    ++accepted_;
  }
}

}  // namespace ferry::bench
