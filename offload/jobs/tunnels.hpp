#pragma once

#include <poll.h>

#include <functional>
#include <map>

#include "offload/control/protocol.hpp"
#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

/// The forwarded connections of one follower, at either end. Each is a stream of ControlMessages
/// with a number from first_tunnel on. It never blocks, and one thread uses it.
class Tunnels {
 public:
  static constexpr int first_tunnel = 3;
  static constexpr std::size_t most_tunnels = 256;
  using Send = std::function<void(const ControlMessage&)>;

  explicit Tunnels(Send send) : send_(std::move(send)) {}

  [[nodiscard]] bool is_full() const { return tunnels_.size() >= most_tunnels; }
  /// Refuses the stream if `socket` is empty.
  void add(int stream, Descriptor socket);
  /// Takes a `data`, `taken` or `refused` message.
  void receive(const ControlMessage& message);
  /// Adds what pump() waits for.
  void add_waits(std::vector<pollfd>& waits) const;
  /// Moves the bytes that can be moved now.
  void pump();
  /// Closes all connections, without a word to the other end.
  void clear() { tunnels_.clear(); }

 private:
  struct Tunnel {
    Descriptor socket;
    std::string unwritten;
    std::size_t untaken = 0;  ///< Bytes that the other end has not passed on yet.
    bool has_read_all = false;
    bool has_received_all = false;
    bool is_shut = false;
  };

  /// These return false if the connection has broken.
  bool read(int stream, Tunnel& tunnel);
  bool write(int stream, Tunnel& tunnel);

  Send send_;
  std::map<int, Tunnel> tunnels_;
};

}  // namespace ferry::detail
