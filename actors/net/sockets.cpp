#include "actors/net/sockets.hpp"

#include <sys/eventfd.h>

#include <map>
#include <zmq.hpp>

#include "actors/limits.hpp"
#include "persistence/descriptor.hpp"

namespace ferry::detail {
namespace {

using Event = Sockets::Event;

/// So that one busy peer does not starve the others.
constexpr int messages_per_turn = 64;
constexpr int goodbye_linger_ms = 200;

struct Dialled {
  NodeId node;
  zmq::socket_t socket;
  zmq::socket_t monitor;
};

void set_key(zmq::socket_t& socket, int option, const std::string& key) {
  if (zmq_setsockopt(socket.handle(), option, key.data(), key.size()) != 0) throw zmq::error_t();
}

zmq::socket_t make_socket(zmq::context_t& context, zmq::socket_type type,
                          const Endpoint& endpoint) {
  zmq::socket_t socket(context, type);
  socket.set(zmq::sockopt::linger, goodbye_linger_ms);
  socket.set(zmq::sockopt::maxmsgsize, static_cast<std::int64_t>(limits::packet_bytes));
  // Above the number of the smallest segments that fit in a link's window.
  socket.set(zmq::sockopt::sndhwm, 64 * 1024);
  socket.set(zmq::sockopt::rcvhwm, 256);
  socket.set(zmq::sockopt::ipv6, endpoint.is_ipv6());
  return socket;
}

/// Returns the parts of one message, or none. Past `most` they are read and dropped.
std::vector<zmq::message_t> receive(zmq::socket_t& socket, std::size_t most) {
  std::vector<zmq::message_t> parts;
  for (bool more = true; more;) {
    zmq::message_t part;
    if (zmq_msg_recv(part.handle(), socket.handle(), ZMQ_DONTWAIT) < 0) break;
    more = part.more();
    if (parts.size() < most) parts.push_back(std::move(part));
  }
  return parts;
}

bool send_part(zmq::socket_t& socket, std::string_view bytes, int flags = 0) {
  return zmq_send(socket.handle(), bytes.data(), bytes.size(), ZMQ_DONTWAIT | flags) >= 0;
}

NodeId parse_user_id(const char* hex) {
  if (hex == nullptr || std::strlen(hex) != 32) return {};
  return {std::stoull(std::string(hex, 16), nullptr, 16), std::stoull(hex + 16, nullptr, 16)};
}

}  // namespace

struct Sockets::State {
  KeyPair keys;
  std::function<bool(const NodeId&)> admits;
  Descriptor wake{::eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)};
  // Each node has a context, as ZeroMQ allows one doorman to a context.
  zmq::context_t context;
  zmq::socket_t doorman;
  zmq::socket_t listener;
  std::map<std::uint64_t, Dialled> dialled;
  std::uint64_t dials = 0;

  // ZAP, which is ZeroMQ's RFC 27. The answer's user id then comes with each message.
  void answer_doorbell() {
    const auto request = receive(doorman, 7);
    if (request.empty()) return;
    const bool curve = request.size() == 7 && request[5].to_string_view() == "CURVE";
    const auto node = curve ? node_id_of(request[6].to_string_view()) : NodeId();
    const bool welcome = curve && admits(node);
    send_part(doorman, "1.0", ZMQ_SNDMORE);
    send_part(doorman, request.at(1).to_string_view(), ZMQ_SNDMORE);
    send_part(doorman, welcome ? "200" : "400", ZMQ_SNDMORE);
    send_part(doorman, "", ZMQ_SNDMORE);
    send_part(doorman, welcome ? to_hex(node) : "", ZMQ_SNDMORE);
    send_part(doorman, "");
  }

  void read_accepted(std::vector<Event>& events) {
    for (int turn = 0; turn < messages_per_turn; ++turn) {
      auto parts = receive(listener, 2);
      if (parts.size() < 2) return;
      if (const auto node = parse_user_id(zmq_msg_gets(parts[1].handle(), "User-Id"))) {
        events.push_back({Event::Kind::message, node, parts[0].to_string(), parts[1].to_string()});
      }
    }
  }

  static void read_dialled(std::uint64_t number, Dialled& from, std::vector<Event>& events) {
    for (int turn = 0; turn < messages_per_turn; ++turn) {
      const auto parts = receive(from.socket, 1);
      if (parts.empty()) return;
      events.push_back({Event::Kind::message, from.node, number, parts[0].to_string()});
    }
  }

  static void read_monitor(std::uint64_t number, Dialled& from, std::vector<Event>& events) {
    const auto parts = receive(from.monitor, 1);
    if (parts.empty()) return;
    std::uint16_t what = 0;
    std::memcpy(&what, parts[0].data(), sizeof what);
    const bool succeeded = what == ZMQ_EVENT_HANDSHAKE_SUCCEEDED;
    events.push_back(
        {succeeded ? Event::Kind::connected : Event::Kind::rejected, from.node, number});
  }
};

Sockets::Sockets(KeyPair keys) : state_(std::make_unique<State>()) {
  if (!state_->wake) throw Error::from_errno(errno, "cannot start the network");
  state_->keys = std::move(keys);
}

Sockets::~Sockets() {
  for (auto& [number, each] : state_->dialled) zmq_socket_monitor(each.socket.handle(), nullptr, 0);
}

Result<Endpoint> Sockets::listen(const Endpoint& endpoint,
                                 std::function<bool(const NodeId&)> admits) {
  auto numeric = endpoint.numeric();
  if (!numeric) return numeric;
  state_->admits = std::move(admits);
  try {
    // With no doorman CURVE lets any key in, so it comes first.
    state_->doorman = zmq::socket_t(state_->context, zmq::socket_type::rep);
    state_->doorman.set(zmq::sockopt::linger, 0);
    state_->doorman.bind("inproc://zeromq.zap.01");

    auto socket = make_socket(state_->context, zmq::socket_type::router, endpoint);
    socket.set(zmq::sockopt::router_mandatory, true);
    socket.set(zmq::sockopt::zap_domain, "ferry");
    socket.set(zmq::sockopt::curve_server, true);
    // Frees the connections of devices that left without a word.
    socket.set(zmq::sockopt::tcp_keepalive, 1);
    socket.set(zmq::sockopt::tcp_keepalive_idle, 300);
    set_key(socket, ZMQ_CURVE_SECRETKEY, state_->keys.secret_key);
    socket.bind("tcp://" + numeric->text());
    const auto bound = socket.get(zmq::sockopt::last_endpoint);
    state_->listener = std::move(socket);
    return Endpoint{endpoint.host, Endpoint::parse(bound.substr(std::strlen("tcp://")))->port};
  } catch (const zmq::error_t& error) {
    const bool taken = error.num() == EADDRINUSE;
    const bool foreign = error.num() == ENODEV || error.num() == EADDRNOTAVAIL;
    return fail(taken ? Errc::busy : Errc::io,
                "cannot listen on " + endpoint.text() + ": " +
                    (foreign ? "this machine does not have that address" : error.what()));
  }
}

Result<Sockets::Route> Sockets::dial(const Endpoint& endpoint, const std::string& public_key,
                                     std::chrono::milliseconds first_retry) {
  const auto number = ++state_->dials;
  try {
    auto socket = make_socket(state_->context, zmq::socket_type::dealer, endpoint);
    socket.set(zmq::sockopt::immediate, true);
    socket.set(zmq::sockopt::reconnect_ivl, static_cast<int>(first_retry.count()));
    socket.set(zmq::sockopt::reconnect_ivl_max, 10'000);
    set_key(socket, ZMQ_CURVE_SERVERKEY, public_key);
    set_key(socket, ZMQ_CURVE_PUBLICKEY, state_->keys.public_key);
    set_key(socket, ZMQ_CURVE_SECRETKEY, state_->keys.secret_key);

    const auto monitor_address = "inproc://monitor-" + std::to_string(number);
    constexpr int wanted = ZMQ_EVENT_HANDSHAKE_SUCCEEDED | ZMQ_EVENT_HANDSHAKE_FAILED_AUTH;
    if (zmq_socket_monitor(socket.handle(), monitor_address.c_str(), wanted) != 0) {
      throw zmq::error_t();
    }
    zmq::socket_t monitor(state_->context, zmq::socket_type::pair);
    monitor.set(zmq::sockopt::linger, 0);
    monitor.connect(monitor_address);
    socket.connect("tcp://" + endpoint.text());
    state_->dialled[number] = {node_id_of(public_key), std::move(socket), std::move(monitor)};
    return number;
  } catch (const zmq::error_t& error) {
    return fail(Errc::unreachable, "cannot dial " + endpoint.text() + ": " + error.what());
  }
}

void Sockets::hang_up(const Route& route) {
  const auto* number = std::get_if<std::uint64_t>(&route);
  if (number == nullptr) return;
  if (const auto entry = state_->dialled.extract(*number)) {
    zmq_socket_monitor(entry.mapped().socket.handle(), nullptr, 0);
  }
}

bool Sockets::send(const Route& route, std::string_view bytes) {
  if (const auto* routing_id = std::get_if<std::string>(&route)) {
    return send_part(state_->listener, *routing_id, ZMQ_SNDMORE) &&
           send_part(state_->listener, bytes);
  }
  const auto found = state_->dialled.find(std::get<std::uint64_t>(route));
  return found != state_->dialled.end() && send_part(found->second.socket, bytes);
}

std::vector<Event> Sockets::wait(Time deadline) {
  std::vector<zmq_pollitem_t> items{{nullptr, state_->wake.get(), ZMQ_POLLIN, 0}};
  const auto watch = [&](zmq::socket_t& socket) {
    items.push_back({socket.handle(), 0, ZMQ_POLLIN, 0});
  };
  if (state_->listener) {
    watch(state_->doorman);
    watch(state_->listener);
  }
  for (auto& [number, each] : state_->dialled) {
    watch(each.monitor);
    watch(each.socket);
  }

  const auto left = std::chrono::ceil<std::chrono::milliseconds>(deadline - Clock::now()).count();
  const long timeout_ms = deadline == never ? -1 : std::max<long>(0, left);
  std::vector<Event> events;
  if (zmq_poll(items.data(), static_cast<int>(items.size()), timeout_ms) <= 0) return events;

  auto ready = [next = items.begin()]() mutable { return next++->revents != 0; };
  eventfd_t count = 0;
  if (ready()) ::eventfd_read(state_->wake.get(), &count);
  if (state_->listener) {
    if (ready()) state_->answer_doorbell();
    if (ready()) state_->read_accepted(events);
  }
  for (auto& [number, each] : state_->dialled) {
    if (ready()) State::read_monitor(number, each, events);
    if (ready()) State::read_dialled(number, each, events);
  }
  return events;
}

void Sockets::wake() { ::eventfd_write(state_->wake.get(), 1); }

}  // namespace ferry::detail
