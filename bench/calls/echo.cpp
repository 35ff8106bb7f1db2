// The server of ZeroMqEcho. It prints its endpoint and its public key. It answers a number of 8
// bytes with that many bytes.
#include <iostream>

#include "bench/calls/spinning.hpp"

int main() try {
  const auto [public_key, secret_key] = [] {
    std::pair keys{std::string(40, '\0'), std::string(40, '\0')};
    zmq_curve_keypair(keys.first.data(), keys.second.data());
    return keys;
  }();
  zmq::context_t context;
  zmq::socket_t socket(context, zmq::socket_type::router);
  socket.set(zmq::sockopt::curve_server, true);
  socket.set(zmq::sockopt::curve_secretkey, secret_key);
  socket.bind("tcp://127.0.0.1:*");
  std::cout << socket.get(zmq::sockopt::last_endpoint) << ' ' << public_key << '\n' << std::flush;
  for (zmq::message_t part; ferry::bench::receive_spinning(socket, part);) {
    if (std::uint64_t size = 0; !part.more() && part.size() == sizeof size) {
      std::memcpy(&size, part.data(), sizeof size);
      part = zmq::message_t(static_cast<std::size_t>(size));
    }
    socket.send(part, part.more() ? zmq::send_flags::sndmore : zmq::send_flags::none);
  }
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
