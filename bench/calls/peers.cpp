#include "bench/calls/peers.hpp"

#include <zmq.hpp>

#include "bench/calls/spinning.hpp"
#include "bench/commands.hpp"
#include "bench/shaper.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::bench {

struct ZeroMqEcho::Parts {
  test::Process server{{FERRY_BENCH_ECHO}};
  zmq::context_t context;
  zmq::socket_t socket{context, zmq::socket_type::dealer};
};

ZeroMqEcho::ZeroMqEcho() : parts_(std::make_unique<Parts>()) {
  std::string endpoint;
  std::string server_key;
  std::istringstream(parts_->server.first_line()) >> endpoint >> server_key;
  std::string public_key(40, '\0');
  std::string secret_key(40, '\0');
  zmq_curve_keypair(public_key.data(), secret_key.data());
  auto& socket = parts_->socket;
  socket.set(zmq::sockopt::linger, 0);
  socket.set(zmq::sockopt::curve_serverkey, server_key);
  socket.set(zmq::sockopt::curve_publickey, public_key);
  socket.set(zmq::sockopt::curve_secretkey, secret_key);
  socket.connect(endpoint);
}

ZeroMqEcho::~ZeroMqEcho() = default;

void ZeroMqEcho::call(int number) {
  int answer = -1;
  parts_->socket.send(zmq::buffer(&number, sizeof number));
  if (zmq::message_t message;
      receive_spinning(parts_->socket, message) && message.size() == sizeof answer)
    std::memcpy(&answer, message.data(), sizeof answer);
  if (answer != number) {
    throw std::runtime_error("ZeroMQ's echo gave a wrong answer");
  }
}

void ZeroMqEcho::fetch(std::uint64_t bytes) {
  constexpr std::uint64_t piece = detail::limits::read_ahead_piece_bytes;
  for (std::uint64_t asked = 0, received = 0; received < bytes;) {
    if (asked < bytes && asked - received < detail::limits::read_ahead_bytes) {
      parts_->socket.send(zmq::buffer(&piece, sizeof piece));
      asked += piece;
    } else if (zmq::message_t message; parts_->socket.recv(message)) {
      received += message.size();
    }
  }
}

ErlangEcho::ErlangEcho() {
  const auto free_address = Shaper("127.0.0.1:1").address();
  port_ = free_address.substr(free_address.rfind(':') + 1);
  must({"erlc", "-o", home_.path(), FERRY_BENCH_SOURCES "/calls/echo.erl"});
  server_.emplace(erl("server", {"-run", "echo", "serve"}));
  server_->first_line();
}

// With a fixed port there is no epmd, which would listen everywhere and outlive the benchmark.
std::vector<std::string> ErlangEcho::erl(const std::string& name, const Words& rest) const {
  Words command{"env", "HOME=" + home_.path().string(), "erl", "-noshell", "-pa", home_.path()};
  command.insert(command.end(), {"-name", name + "@127.0.0.1", "-start_epmd", "false"});
  command.insert(command.end(), {"-erl_epmd_port", port_});
  command.insert(command.end(), {"-kernel", "inet_dist_use_interface", "{127,0,0,1}"});
  command.insert(command.end(), rest.begin(), rest.end());
  return command;
}

ErlangEcho::Figures ErlangEcho::measure(int calls, int pipelined_calls) const {
  std::istringstream output(
      must(erl("client", {"-dist_listen", "false", "-run", "echo", "measure", std::to_string(calls),
                          std::to_string(pipelined_calls), std::to_string(pipeline_depth)})));
  Figures figures;
  if (!(output >> figures.median_seconds >> figures.pipelined_per_second)) {
    throw std::runtime_error("Erlang printed " + output.str());
  }
  return figures;
}

}  // namespace ferry::bench
