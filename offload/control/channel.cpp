#include "offload/control/channel.hpp"

#include <algorithm>

#include "persistence/base/unix_socket.hpp"

namespace ferry::detail {
namespace {

/// More than the kernel takes for a program's arguments and environment.
constexpr std::uint32_t most_message_bytes = 16U << 20U;
/// An older command sends its whole request in place of a greeting.
constexpr std::size_t most_greeting_bytes = std::size_t{1} << 20U;

}  // namespace

sockaddr_un control_address(const Descriptor& directory, const std::string& name) {
  // A socket's path can have only 107 bytes, so the path goes through the open directory.
  const auto path = directory.proc_path() + "/" + name;
  sockaddr_un address{AF_UNIX, {}};
  path.copy(address.sun_path, sizeof address.sun_path - 1);
  return address;
}

bool ControlChannel::send(const ControlMessage& message) {
  auto bytes = encode(message).bytes;
  const auto size = static_cast<std::uint32_t>(bytes.size());
  bytes.insert(0, reinterpret_cast<const char*>(&size), sizeof size);
  const MutexLock lock(sending_);
  return send_all(socket_, bytes);
}

std::optional<ControlMessage> ControlChannel::receive() {
  std::uint32_t size = 0;
  if (!receive_all(socket_, &size, sizeof size) || size > most_message_bytes) return std::nullopt;
  std::string bytes(size, '\0');
  if (!receive_all(socket_, bytes.data(), size)) return std::nullopt;
  auto message = decode<ControlMessage>(bytes);
  return message ? std::optional(std::move(*message)) : std::nullopt;
}

std::string ControlChannel::receive_greeting() {
  std::string line;
  // Byte by byte, because a message may follow the line.
  for (char next = 0; next != '\n' && line.size() < most_greeting_bytes; line += next) {
    if (!receive_all(socket_, &next, 1)) break;
  }
  return line;
}

std::size_t wait_for_any(std::initializer_list<const Descriptor*> descriptors) {
  std::vector<pollfd> waits;
  for (const auto* each : descriptors) waits.push_back({each->get(), POLLIN, 0});
  while (::poll(waits.data(), waits.size(), -1) <= 0) {
  }
  const auto ready =
      std::ranges::find_if(waits, [](const pollfd& each) { return each.revents != 0; });
  return static_cast<std::size_t>(ready - waits.begin());
}

}  // namespace ferry::detail
