#pragma once

#include <sys/un.h>

#include "offload/control/protocol.hpp"
#include "persistence/base/descriptor.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// The socket of the node that has held the device's store since it started.
inline constexpr const char* control_socket_name = "control.sock";
/// That of any other node.
inline std::string control_socket_of(std::uint32_t number) {
  return "control-" + std::to_string(number) + ".sock";
}

/// The address of a control socket in the open data `directory`.
sockaddr_un control_address(const Descriptor& directory,
                            const std::string& name = control_socket_name);

/// One end of a connection between a command and its node. Any thread may send, and one at a time
/// may receive.
class ControlChannel {
 public:
  explicit ControlChannel(Descriptor socket) : socket_(std::move(socket)) {}

  /// Returns false if the other side has gone.
  bool send(const ControlMessage& message);
  /// Returns nothing if the other side has gone.
  std::optional<ControlMessage> receive();
  /// The other side's first line, with its newline if it has one. Empty if that side has gone.
  std::string receive_greeting();

  [[nodiscard]] const Descriptor& socket() const { return socket_; }

 private:
  Descriptor socket_;
  Mutex sending_;  ///< Keeps the bytes of one message together.
};

/// Waits until one of `descriptors` is readable, and returns the index of the first that is.
std::size_t wait_for_any(std::initializer_list<const Descriptor*> descriptors);

}  // namespace ferry::detail
