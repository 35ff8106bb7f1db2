#include "offload/control/client.hpp"

#include <fcntl.h>

#include "persistence/base/unix_socket.hpp"

namespace ferry::detail {
namespace {

using Kind = ControlMessage::Kind;

constexpr int waiting_interval_ms = 50;

}  // namespace

std::unique_ptr<ControlClient> ControlClient::connect(const std::filesystem::path& data) {
  const Descriptor directory(::open(data.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC));
  if (!directory) return nullptr;
  const auto address = control_address(directory);
  Descriptor socket(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (socket &&
      ::connect(socket.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0) {
    return greet(data, std::move(socket));
  }
  if (errno == ENOENT || errno == ECONNREFUSED) return nullptr;
  throw Error::from_errno(errno, "cannot reach the node in " + data.string());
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
  const auto hello = channel.receive();
  if (!hello) return nullptr;
  client->takes_jobs_ = hello->number != 0;
  return client;
}

std::string ControlClient::run_command(const std::string& request,
                                       const std::function<void()>& while_waiting) {
  channel_.send({Kind::command, 0, request});
  while (!has_event(channel_.socket(), POLLIN, waiting_interval_ms)) while_waiting();
  std::string result;
  while (const auto message = channel_.receive()) {
    if (message->kind == Kind::result) result += message->bytes;
    if (message->kind != Kind::done) continue;
    if (message->number != 0) throw std::runtime_error(message->bytes);
    return result;
  }
  throw Error(Errc::shut_down, "the node in " + data_.string() + " stopped before it answered");
}

}  // namespace ferry::detail
