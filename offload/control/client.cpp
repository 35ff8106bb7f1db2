#include "offload/control/client.hpp"

#include <fcntl.h>

#include "offload/control/node_locks.hpp"
#include "persistence/base/unix_socket.hpp"

namespace ferry::detail {
namespace {

using Kind = ControlMessage::Kind;

constexpr int waiting_interval_ms = 50;

/// Empty if no node listens there.
Descriptor connect_to(const std::filesystem::path& data, const std::string& name) {
  const Descriptor directory(::open(data.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC));
  if (!directory) return {};
  const auto address = control_address(directory, name);
  Descriptor socket(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (socket &&
      ::connect(socket.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0) {
    return socket;
  }
  if (errno == ENOENT || errno == ECONNREFUSED) return {};
  throw Error::from_errno(errno, "cannot reach the node in " + data.string());
}

}  // namespace

Descriptor connect_to_node(const std::filesystem::path& data, std::optional<std::uint32_t> number) {
  const auto holders = NodeLocks::read(data).numbers_with(NodeFlag::holds_store);
  if (!number && !holders.empty()) number = holders.front();
  auto socket = number ? connect_to(data, control_socket_of(*number)) : Descriptor();
  // With no holder known, a node of an older version may be there.
  if (!socket && (!number || (!holders.empty() && holders.front() == number)))
    socket = connect_to(data, control_socket_name);
  return socket;
}

void ControlClient::limit_waits(const Descriptor& socket, std::chrono::milliseconds patience) {
  const timeval limit{static_cast<time_t>(patience.count() / 1000),
                      static_cast<suseconds_t>(patience.count() % 1000 * 1000)};
  ::setsockopt(socket.get(), SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);
}

std::unique_ptr<ControlClient> ControlClient::connect(
    const std::filesystem::path& data, std::optional<std::uint32_t> number,
    std::optional<std::chrono::milliseconds> patience) {
  auto socket = connect_to_node(data, number);
  if (!socket) return nullptr;
  if (patience) limit_waits(socket, *patience);
  return greet(data, std::move(socket));
}

std::unique_ptr<ControlClient> ControlClient::greet(const std::filesystem::path& data,
                                                    Descriptor socket) {
  std::unique_ptr<ControlClient> client(new ControlClient(data, std::move(socket)));
  auto& channel = client->channel_;
  send_all(channel.socket(), control_greeting);
  const auto greeting = channel.receive_greeting();
  if (greeting.empty()) return nullptr;
  if (greeting != control_greeting)
    throw Error(Errc::version_mismatch, std::string(control_version_mismatch));
  return channel.receive() ? std::move(client) : nullptr;
}

std::string ControlClient::run_command(const std::string& request,
                                       const std::function<void()>& while_waiting,
                                       const ToClient& on_message) {
  channel_.send({Kind::command, 0, request});
  for (std::string result;; while_waiting()) {
    if (has_event(channel_.socket(), POLLIN, waiting_interval_ms) &&
        receive_into(result, on_message))
      return result;
  }
}

std::string ControlClient::receive_result() {
  std::string result;
  while (!receive_into(result, nullptr)) {
  }
  return result;
}

bool ControlClient::receive_into(std::string& result, const ToClient& on_message) {
  const auto message = channel_.receive();
  if (!message)
    throw Error(Errc::shut_down, "the node in " + data_.string() + " stopped before it answered");
  if (message->kind == Kind::result) result += message->bytes;
  if (on_message && (message->kind == Kind::data || message->kind == Kind::progress))
    on_message(*message);
  if (message->kind == Kind::done && message->number != 0) throw std::runtime_error(message->bytes);
  return message->kind == Kind::done;
}

}  // namespace ferry::detail
