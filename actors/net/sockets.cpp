#include "actors/net/sockets.hpp"

#include <poll.h>
#include <sys/eventfd.h>

#include <list>
#include <map>
#include <zmq.hpp>

#include "actors/base/limits.hpp"
#include "actors/net/local_socket.hpp"
#include "actors/net/resolver.hpp"
#include "persistence/base/log.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {
namespace {

using Event = Sockets::Event;
using Parts = std::vector<zmq::message_t>;

/// So that one busy peer does not starve the others.
constexpr int messages_per_turn = 64;
constexpr int goodbye_linger_ms = 200;
constexpr std::chrono::milliseconds longest_retry{10'000};

/// A socket's descriptor only signals changes, and any use of the socket may take the signal away.
/// So one that may have messages is marked until a read has found none.
struct Watched : zmq::socket_t {
  Watched() = default;
  explicit Watched(zmq::socket_t socket)
      : zmq::socket_t(std::move(socket)), signal(get(zmq::sockopt::fd)), is_marked(true) {}

  int signal = -1;
  bool is_marked = false;
};

/// A socket that dials one address in numbers.
struct Connection {
  Connection(std::string numeric_host, zmq::socket_t dealer, zmq::socket_t pair)
      : host(std::move(numeric_host)), socket(std::move(dealer)), monitor(std::move(pair)) {}
  Connection(const Connection&) = delete;
  Connection& operator=(const Connection&) = delete;
  ~Connection() { zmq_socket_monitor(socket.handle(), nullptr, 0); }

  std::string host;
  Watched socket;
  Watched monitor;
};

struct Dialled {
  NodeId node;
  std::string public_key;
  Endpoint endpoint;
  std::chrono::milliseconds first_retry{};
  std::list<Connection> connections;  ///< Only one, once `has_connected`.
  bool has_connected = false;
  Time look_up_at = never;  ///< When to look its name up again, if no address answers.
  std::chrono::milliseconds look_up_pause = first_retry;
};

struct Attached {
  NodeId node;
  LocalSocket socket;
};

void set_key(zmq::socket_t& socket, int option, const std::string& key) {
  if (zmq_setsockopt(socket.handle(), option, key.data(), key.size()) != 0) throw zmq::error_t();
}

zmq::socket_t make_socket(zmq::context_t& context, zmq::socket_type type) {
  zmq::socket_t socket(context, type);
  socket.set(zmq::sockopt::linger, goodbye_linger_ms);
  socket.set(zmq::sockopt::maxmsgsize, static_cast<std::int64_t>(limits::packet_bytes));
  // Above the number of the smallest segments that fit in a link's window.
  socket.set(zmq::sockopt::sndhwm, 64 * 1024);
  socket.set(zmq::sockopt::rcvhwm, 256);
  return socket;
}

/// Returns the parts of one message, or none. Past `most` they are read and dropped.
Parts receive(Watched& socket, std::size_t most) {
  Parts parts;
  for (bool more = true; more;) {
    zmq::message_t part;
    if (zmq_msg_recv(part.handle(), socket.handle(), ZMQ_DONTWAIT) < 0) break;
    more = part.more();
    if (parts.size() < most) parts.push_back(std::move(part));
  }
  socket.is_marked = !parts.empty() || zmq_errno() == EINTR;
  return parts;
}

bool send_part(zmq::socket_t& socket, std::string_view bytes, int flags = 0) {
  return zmq_send(socket.handle(), bytes.data(), bytes.size(), ZMQ_DONTWAIT | flags) >= 0;
}

bool may_have_messages(zmq::socket_t& socket) {
  int events = 0;
  auto size = sizeof events;
  return zmq_getsockopt(socket.handle(), ZMQ_EVENTS, &events, &size) != 0 ||
         (events & ZMQ_POLLIN) != 0;
}

NodeId parse_user_id(const char* hex) { return parse_node_id(hex != nullptr ? hex : ""); }

/// Returns the port, which the system chooses if that of `address` is 0.
Result<std::uint16_t> bind_to(zmq::socket_t& socket, const Endpoint& address) try {
  socket.set(zmq::sockopt::ipv6, address.is_ipv6());
  socket.bind("tcp://" + address.text());
  const auto bound = socket.get(zmq::sockopt::last_endpoint);
  return Endpoint::parse(bound.substr(std::strlen("tcp://")))->port;
} catch (const zmq::error_t& error) {
  if (error.num() == ENODEV || error.num() == EADDRNOTAVAIL || error.num() == EAFNOSUPPORT)
    return tl::unexpected(Error(Errc::io, "this machine does not have that address", ENODEV));
  return fail(error.num() == EADDRINUSE ? Errc::busy : Errc::io, error.what());
}

/// Binds one port on each of `hosts` that this machine has. Only the first of those must succeed.
Result<std::uint16_t> bind_to_all(zmq::socket_t& socket, const std::vector<std::string>& hosts,
                                  std::uint16_t port) {
  auto host = hosts.begin();
  auto bound = bind_to(socket, {*host, port});
  while (++host != hosts.end() && !bound && bound.error().os_error() == ENODEV)
    bound = bind_to(socket, {*host, port});
  for (; bound && host != hosts.end(); ++host) {
    const Endpoint further{*host, *bound};
    if (const auto also = bind_to(socket, further); !also && also.error().os_error() != ENODEV)
      log(Severity::warning, also.error().within("cannot also listen on " + further.text()).what());
  }
  return bound;
}

}  // namespace

struct Sockets::State {
  KeyPair keys;
  std::function<bool(const NodeId&)> admits;
  Descriptor wake{::eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)};
  // Each node has a context, as ZeroMQ allows one ZAP handler to a context.
  zmq::context_t context;
  Mutex mutex;  ///< Any thread may use the sockets to send.
  Watched zap_handler FERRY_GUARDED_BY(mutex);
  Watched listener FERRY_GUARDED_BY(mutex);
  std::map<std::uint64_t, Dialled> dialled FERRY_GUARDED_BY(mutex);
  std::map<std::uint64_t, Attached> attached FERRY_GUARDED_BY(mutex);
  std::uint64_t routes FERRY_GUARDED_BY(mutex) = 0;
  std::uint64_t monitors = 0;
  Resolver resolver{[this] { ::eventfd_write(wake.get(), 1); }};

  template <class Visit>
  void for_each_socket(const Visit& visit) FERRY_REQUIRES(mutex) {
    if (listener) {
      visit(zap_handler);
      visit(listener);
    }
    for (auto& [number, each] : dialled) {
      for (auto& connection : each.connections) {
        visit(connection.monitor);
        visit(connection.socket);
      }
    }
  }

  Result<> connect(Dialled& to, const std::string& host) try {
    const Endpoint address{host, to.endpoint.port};
    auto socket = make_socket(context, zmq::socket_type::dealer);
    socket.set(zmq::sockopt::ipv6, address.is_ipv6());
    socket.set(zmq::sockopt::immediate, true);
    socket.set(zmq::sockopt::reconnect_ivl, static_cast<int>(to.first_retry.count()));
    socket.set(zmq::sockopt::reconnect_ivl_max, static_cast<int>(longest_retry.count()));
    set_key(socket, ZMQ_CURVE_SERVERKEY, to.public_key);
    set_key(socket, ZMQ_CURVE_PUBLICKEY, keys.public_key);
    set_key(socket, ZMQ_CURVE_SECRETKEY, keys.secret_key);

    const auto monitor_address = "inproc://monitor-" + std::to_string(++monitors);
    constexpr int wanted = ZMQ_EVENT_HANDSHAKE_SUCCEEDED | ZMQ_EVENT_HANDSHAKE_FAILED_AUTH;
    if (zmq_socket_monitor(socket.handle(), monitor_address.c_str(), wanted) != 0) {
      throw zmq::error_t();
    }
    zmq::socket_t monitor(context, zmq::socket_type::pair);
    monitor.set(zmq::sockopt::linger, 0);
    monitor.connect(monitor_address);
    socket.connect("tcp://" + address.text());
    to.connections.emplace_back(host, std::move(socket), std::move(monitor));
    return {};
  } catch (const zmq::error_t& error) {
    return fail(Errc::unreachable, "cannot dial " + to.endpoint.text() + ": " + error.what());
  }

  /// Dials those of `hosts` that are new, and hangs up on the addresses that are not among them.
  Result<> connect_to_all(Dialled& to, const std::vector<std::string>& hosts) {
    auto& connections = to.connections;
    connections.remove_if([&](const auto& old) { return !std::ranges::count(hosts, old.host); });
    Result<> result;
    for (const auto& host : hosts) {
      if (!std::ranges::count(connections, host, &Connection::host)) result = connect(to, host);
    }
    return connections.empty() ? result : Result<>();
  }

  void follow_lookups(std::vector<Event>& events) FERRY_REQUIRES(mutex) {
    const auto answers = resolver.take_answers();
    for (auto& [number, each] : dialled) {
      if (each.has_connected) continue;
      if (Clock::now() >= each.look_up_at) {
        each.look_up_at = never;
        resolver.look_up(each.endpoint.host);
      }
      const auto answer = std::ranges::find(answers, each.endpoint.host, &Resolver::Answer::host);
      if (answer == answers.end()) continue;
      const auto dialling = answer->addresses.and_then(
          [this, &to = each](const auto& hosts) { return connect_to_all(to, hosts); });
      if (!dialling)
        events.push_back({Event::Kind::unresolved, each.node, number, dialling.error().what()});
      each.look_up_pause = std::min(2 * each.look_up_pause, longest_retry);
      each.look_up_at = Clock::now() + each.look_up_pause;
    }
  }

  // ZAP, which is ZeroMQ's RFC 27. The answer's user id then comes with each message.
  void answer_zap_request() FERRY_REQUIRES(mutex) {
    const auto request = receive(zap_handler, 7);
    if (request.empty()) return;
    const bool curve = request.size() == 7 && request[5].to_string_view() == "CURVE";
    const auto node = curve ? node_id_of(request[6].to_string_view()) : NodeId();
    const bool welcome = curve && admits(node);
    send_part(zap_handler, "1.0", ZMQ_SNDMORE);
    send_part(zap_handler, request.at(1).to_string_view(), ZMQ_SNDMORE);
    send_part(zap_handler, welcome ? "200" : "400", ZMQ_SNDMORE);
    send_part(zap_handler, "", ZMQ_SNDMORE);
    send_part(zap_handler, welcome ? to_hex(node) : "", ZMQ_SNDMORE);
    send_part(zap_handler, "");
  }

  void read_accepted(std::vector<Event>& events) FERRY_REQUIRES(mutex) {
    for (int turn = 0; turn < messages_per_turn; ++turn) {
      auto parts = receive(listener, 2);
      if (parts.size() < 2) return;
      if (const auto node = parse_user_id(zmq_msg_gets(parts[1].handle(), "User-Id"))) {
        events.push_back({Event::Kind::message, node, parts[0].to_string(), parts[1].to_string()});
      }
    }
  }

  /// Returns false if the connection has closed.
  static bool read_attached(std::uint64_t number, Attached& from, std::vector<Event>& events) {
    from.socket.flush();
    for (int turn = 0; turn < messages_per_turn; ++turn) {
      auto packet = from.socket.receive();
      if (!packet) break;
      const auto kind = packet->empty() ? Event::Kind::closed : Event::Kind::message;
      events.push_back({kind, from.node, number, std::move(*packet)});
      if (kind == Event::Kind::closed) return false;
    }
    return true;
  }

  static void read_dialled(std::uint64_t number, Dialled& from, std::vector<Event>& events) {
    auto& connections = from.connections;
    for (auto each = connections.begin(); each != connections.end(); ++each) {
      const auto parts = each->monitor.is_marked ? receive(each->monitor, 1) : Parts();
      if (parts.empty()) continue;
      std::uint16_t what = 0;
      std::memcpy(&what, parts[0].data(), sizeof what);
      const bool succeeded = what == ZMQ_EVENT_HANDSHAKE_SUCCEEDED;
      events.push_back(
          {succeeded ? Event::Kind::connected : Event::Kind::rejected, from.node, number});
      if (!succeeded) continue;
      connections.remove_if([&](const Connection& other) { return &other != &*each; });
      from.has_connected = true;
      from.look_up_at = never;
    }
    for (auto& connection : connections) {
      for (int turn = 0; turn < messages_per_turn && connection.socket.is_marked; ++turn) {
        if (const auto parts = receive(connection.socket, 1); !parts.empty())
          events.push_back({Event::Kind::message, from.node, number, parts[0].to_string()});
      }
    }
  }
};

Sockets::Sockets(KeyPair keys) : state_(std::make_unique<State>()) {
  if (!state_->wake) throw Error::from_errno(errno, "cannot start the network");
  state_->keys = std::move(keys);
}

Sockets::~Sockets() = default;

Result<Endpoint> Sockets::listen(const Endpoint& endpoint,
                                 std::function<bool(const NodeId&)> admits) {
  const auto hosts = addresses_of(endpoint.host);
  if (!hosts) return tl::unexpected(hosts.error());
  const auto action = "cannot listen on " + endpoint.text();
  const MutexLock lock(state_->mutex);
  state_->admits = std::move(admits);
  try {
    // With no ZAP handler CURVE lets any key in, so it comes first.
    state_->zap_handler = Watched(zmq::socket_t(state_->context, zmq::socket_type::rep));
    state_->zap_handler.set(zmq::sockopt::linger, 0);
    state_->zap_handler.bind("inproc://zeromq.zap.01");

    auto socket = make_socket(state_->context, zmq::socket_type::router);
    socket.set(zmq::sockopt::router_mandatory, true);
    socket.set(zmq::sockopt::zap_domain, "ferry");
    socket.set(zmq::sockopt::curve_server, true);
    // Frees the connections of devices that left without a word.
    socket.set(zmq::sockopt::tcp_keepalive, 1);
    socket.set(zmq::sockopt::tcp_keepalive_idle, 300);
    set_key(socket, ZMQ_CURVE_SECRETKEY, state_->keys.secret_key);
    const auto port = bind_to_all(socket, *hosts, endpoint.port);
    if (!port) return tl::unexpected(port.error().within(action));
    state_->listener = Watched(std::move(socket));
    return Endpoint{endpoint.host, *port};
  } catch (const zmq::error_t& error) {
    return fail(Errc::io, action + ": " + error.what());
  }
}

Result<Sockets::Route> Sockets::dial(const Endpoint& endpoint, const std::string& public_key,
                                     std::chrono::milliseconds first_retry) {
  const auto hosts =
      endpoint.has_name() ? state_->resolver.look_up(endpoint.host) : std::vector{endpoint.host};
  Dialled dialled{node_id_of(public_key), public_key, endpoint, first_retry};
  return state_->connect_to_all(dialled, hosts).map([&] {
    const MutexLock lock(state_->mutex);
    state_->dialled.emplace(++state_->routes, std::move(dialled));
    return Route(state_->routes);
  });
}

Sockets::Route Sockets::attach(Descriptor socket, const NodeId& node) {
  const MutexLock lock(state_->mutex);
  state_->attached.emplace(++state_->routes, Attached{node, LocalSocket(std::move(socket))});
  return state_->routes;
}

void Sockets::hang_up(const Route& route) {
  const auto* number = std::get_if<std::uint64_t>(&route);
  if (number == nullptr) return;
  const MutexLock lock(state_->mutex);
  state_->dialled.erase(*number);
  state_->attached.erase(*number);
}

bool Sockets::send(const Route& route, std::string_view bytes) {
  const MutexLock lock(state_->mutex);
  const auto* routing_id = std::get_if<std::string>(&route);
  auto* socket = &state_->listener;
  if (routing_id == nullptr) {
    if (const auto local = state_->attached.find(std::get<std::uint64_t>(route));
        local != state_->attached.end()) {
      const bool had_queue = local->second.socket.has_queue();
      const bool sent = local->second.socket.send(bytes);
      if (!had_queue && local->second.socket.has_queue()) wake();
      return sent;
    }
    const auto found = state_->dialled.find(std::get<std::uint64_t>(route));
    if (found == state_->dialled.end() || found->second.connections.size() != 1) return false;
    socket = &found->second.connections.front().socket;
  }
  const bool sent = (routing_id == nullptr || send_part(*socket, *routing_id, ZMQ_SNDMORE)) &&
                    send_part(*socket, bytes);
  if (!socket->is_marked && may_have_messages(*socket)) {
    socket->is_marked = true;
    wake();
  }
  return sent;
}

std::vector<Event> Sockets::wait(Time deadline) {
  MutexLock lock(state_->mutex);
  for (const auto& [number, each] : state_->dialled) deadline = std::min(deadline, each.look_up_at);
  const auto left = std::chrono::ceil<std::chrono::milliseconds>(deadline - Clock::now()).count();
  auto timeout_ms =
      deadline == never ? -1 : static_cast<int>(std::clamp<std::int64_t>(left, 0, INT_MAX));
  std::vector<pollfd> signals{{state_->wake.get(), POLLIN, 0}};
  state_->for_each_socket([&](const Watched& socket) {
    signals.push_back({socket.signal, POLLIN, 0});
    if (socket.is_marked) timeout_ms = 0;
  });
  for (const auto& [number, each] : state_->attached) {
    const auto wanted = each.socket.has_queue() ? POLLIN | POLLOUT : POLLIN;
    signals.push_back({each.socket.descriptor(), static_cast<short>(wanted), 0});
  }
  lock.unlock();
  ::poll(signals.data(), signals.size(), timeout_ms);

  auto has_signalled = [next = signals.begin()]() mutable { return next++->revents != 0; };
  eventfd_t count = 0;
  if (has_signalled()) ::eventfd_read(state_->wake.get(), &count);
  lock.lock();
  state_->for_each_socket([&](Watched& socket) { socket.is_marked |= has_signalled(); });
  std::vector<Event> events;
  auto& attached = state_->attached;
  for (auto each = attached.begin(); each != attached.end();) {
    const bool is_open =
        !has_signalled() || State::read_attached(each->first, each->second, events);
    each = is_open ? std::next(each) : attached.erase(each);
  }
  if (state_->zap_handler.is_marked && state_->listener) state_->answer_zap_request();
  if (state_->listener.is_marked) state_->read_accepted(events);
  for (auto& [number, each] : state_->dialled) State::read_dialled(number, each, events);
  state_->follow_lookups(events);
  return events;
}

void Sockets::wake() { ::eventfd_write(state_->wake.get(), 1); }

}  // namespace ferry::detail
