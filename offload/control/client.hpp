#pragma once

#include <filesystem>
#include <functional>
#include <memory>

#include "offload/control/channel.hpp"

namespace ferry::detail {

/// A command's side of the control protocol, for one command or job. Failures throw.
class ControlClient {
 public:
  /// Connects to the node that holds `data`. Null if none takes commands now. Throws if the node
  /// speaks another version of the protocol.
  static std::unique_ptr<ControlClient> connect(const std::filesystem::path& data);
  /// The same, on a `socket` that is connected to that node already.
  static std::unique_ptr<ControlClient> greet(const std::filesystem::path& data, Descriptor socket);

  /// Returns the result of the command in `request`; both are JSON. Calls `while_waiting` several
  /// times a second until the node answers.
  std::string run_command(
      const std::string& request, const std::function<void()>& while_waiting = [] {});

  [[nodiscard]] bool takes_jobs() const { return takes_jobs_; }
  ControlChannel& channel() { return channel_; }

 private:
  ControlClient(std::filesystem::path data, Descriptor socket)
      : data_(std::move(data)), channel_(std::move(socket)) {}

  std::filesystem::path data_;
  ControlChannel channel_;
  bool takes_jobs_ = false;
};

}  // namespace ferry::detail
