#pragma once

#include <thread>

#include "actors/base/clock.hpp"
#include "actors/wire/codec.hpp"
#include "persistence/base/descriptor.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// Finds the nodes that share a LAN with this one, by UDP broadcasts that carry proof of a key.
/// Any thread may call it.
class Discovery {
 public:
  struct Options {
    NodeId self;
    std::uint16_t beacon_port = 0;
    std::uint16_t listen_port = 0;  ///< 0 if this node does not listen.
    bool stays_on_loopback = false;
    /// Empty for a stranger. These two run with no lock held, on any thread.
    std::function<std::string(const NodeId&)> key_of;
    std::function<void()> on_found;
    std::string listen_host;  ///< Set if it listens on only that address.
  };

  /// Throws if it cannot have the port.
  explicit Discovery(Options options);
  Discovery(const Discovery&) = delete;
  Discovery& operator=(const Discovery&) = delete;
  ~Discovery();

  /// With `asks`, all who hear it answer.
  void announce(bool asks) { announce(asks, options_.stays_on_loopback); }
  void announce(bool asks, bool on_loopback);
  /// Those heard lately, with their HOST:PORT if they listen.
  [[nodiscard]] std::map<NodeId, std::string> neighbours() const;

 private:
  void listen();
  void hear(std::string_view bytes, const std::string& host);

  Options options_;
  Descriptor socket_;
  Descriptor stop_;
  mutable Mutex mutex_;
  std::map<NodeId, std::pair<std::string, Time>> heard_ FERRY_GUARDED_BY(mutex_);
  std::thread thread_;  ///< Its own, because it blocks on the socket.
};

}  // namespace ferry::detail
