#pragma once

#include <functional>
#include <memory>
#include <variant>

#include "actors/base/clock.hpp"
#include "actors/identity/keys.hpp"
#include "actors/net/endpoint.hpp"
#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

/// A node's ZeroMQ sockets. All are CURVE-encrypted, and each message comes with the id of the key
/// that sent it. Its LocalSockets, to other processes of its device, are served with them. Delivery
/// is best effort: Link makes up for losses.
///
/// Any thread may call send() and wake(). The rest is for one thread at a time.
class Sockets {
 public:
  /// Names a connection: a dialled or attached one by its number, an accepted one by its routing
  /// id.
  using Route = std::variant<std::uint64_t, std::string>;

  struct Event {
    /// With `unresolved`, `bytes` says why a dialled name has no address. It is looked up again.
    /// Only an attached connection is `closed`, after its last message.
    enum class Kind : std::uint8_t { message, connected, rejected, unresolved, closed };
    Kind kind{};
    NodeId node;
    Route route;
    std::string bytes;
  };

  explicit Sockets(KeyPair keys);
  ~Sockets();

  /// Accepts the keys that `admits` approves, and returns the endpoint with its real port. For a
  /// name it listens on each of the addresses that this machine has.
  Result<Endpoint> listen(const Endpoint& endpoint, std::function<bool(const NodeId&)> admits);

  /// Connects, and reconnects, in the background: after `first_retry`, then ever less often. All
  /// the addresses of a name are tried at once, and the first to finish the handshake is kept.
  Result<Route> dial(const Endpoint& endpoint, const std::string& public_key,
                     std::chrono::milliseconds first_retry = std::chrono::milliseconds(250));
  /// Takes an end of make_local_connection(), whose other end `node` has.
  Route attach(Descriptor socket, const NodeId& node);
  void hang_up(const Route& route);

  /// Returns false if the connection is gone or full.
  bool send(const Route& route, std::string_view bytes);

  /// Returns when something has happened, at `deadline`, or after wake().
  std::vector<Event> wait(Time deadline);
  void wake();

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace ferry::detail
