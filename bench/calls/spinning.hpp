#pragma once

#include <zmq.hpp>

#include "actors/hosting/spinner.hpp"

namespace ferry::bench {

/// Waits for a message as Ferry's threads wait for theirs.
inline bool receive_spinning(zmq::socket_t& socket, zmq::message_t& message) {
  const detail::Spinner spinner;
  bool has_come = false;
  spinner.spin_until(
      [&] { return has_come = socket.recv(message, zmq::recv_flags::dontwait).has_value(); });
  return has_come || socket.recv(message).has_value();
}

}  // namespace ferry::bench
