#pragma once

#include <filesystem>
#include <functional>
#include <memory>

#include "offload/control/channel.hpp"

namespace ferry::detail {

/// Connects as ControlClient::connect() does, but does not wait for the node. Empty if none is
/// there.
Descriptor connect_to_node(const std::filesystem::path& data, std::optional<std::uint32_t> number);

/// A command's side of the control protocol, for one command or job. Failures throw.
class ControlClient {
 public:
  /// Connects to the node with that number in `data`, or else to the one that holds its store. Null
  /// if that takes no commands now. Throws if it speaks another version of the protocol. With
  /// `patience`, a node that is silent for that long counts as having stopped.
  static std::unique_ptr<ControlClient> connect(
      const std::filesystem::path& data, std::optional<std::uint32_t> number = {},
      std::optional<std::chrono::milliseconds> patience = {});
  /// The same, on a `socket` that is connected to that node already.
  static std::unique_ptr<ControlClient> greet(const std::filesystem::path& data, Descriptor socket);

  /// Returns the result of the command in `request`; both are JSON. Calls `while_waiting` several
  /// times a second until the node answers, and `on_message` with what it sends before that.
  std::string run_command(
      const std::string& request, const std::function<void()>& while_waiting = [] {},
      const ToClient& on_message = nullptr);

  /// As in connect(). Zero is for no limit.
  void set_patience(std::chrono::milliseconds patience) {
    limit_waits(channel_.socket(), patience);
  }
  /// Returns the result of the request that has been sent on channel().
  std::string receive_result();

  ControlChannel& channel() { return channel_; }

 private:
  static void limit_waits(const Descriptor& socket, std::chrono::milliseconds patience);

  /// Adds the next message to `result`. Returns whether that is complete.
  bool receive_into(std::string& result, const ToClient& on_message);

  ControlClient(std::filesystem::path data, Descriptor socket)
      : data_(std::move(data)), channel_(std::move(socket)) {}

  std::filesystem::path data_;
  ControlChannel channel_;
};

}  // namespace ferry::detail
