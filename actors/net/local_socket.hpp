#pragma once

#include <deque>
#include <optional>
#include <string>

#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

/// Both ends of a connection for LocalSocket. Failures throw.
std::pair<Descriptor, Descriptor> make_local_connection();

/// One end of a connection between two processes of this machine, which carries whole packets in
/// order. No call waits. One thread at a time may use it.
class LocalSocket {
 public:
  explicit LocalSocket(Descriptor socket) : socket_(std::move(socket)) {}

  /// Queues the packet if the kernel has no room for it. Returns false if the queue is full.
  bool send(std::string_view packet);
  /// Sends as much of the queue as the kernel takes.
  void flush();
  [[nodiscard]] bool has_queue() const { return !queue_.empty(); }

  /// Nothing if no packet is there. An empty one means that the other end has closed.
  std::optional<std::string> receive();

  [[nodiscard]] int descriptor() const { return socket_.get(); }

 private:
  /// Returns false if the kernel has no room. A packet for an end that has closed is dropped.
  bool send_now(std::string_view packet);

  Descriptor socket_;
  std::deque<std::string> queue_;
  std::size_t queued_bytes_ = 0;
};

}  // namespace ferry::detail
