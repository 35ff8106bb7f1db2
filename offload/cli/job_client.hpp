#pragma once

#include "offload/cli/node_connection.hpp"

namespace ferry::cli {

/// The command's side of a job: a ferry mount, run or exec. Failures throw.
class JobClient {
 public:
  /// Returns once a mount or a run is ready, and otherwise at once.
  JobClient(const std::filesystem::path& data, const detail::JobRequest& request);

  detail::ControlChannel& node() { return connection_.channel(); }
  [[nodiscard]] const std::string& preload_setting() const { return preload_setting_; }

  /// The node's next message. A warning is also printed. If the node has gone, the result is a
  /// `done` message with that failure.
  detail::ControlMessage receive();
  /// Prints the failure in `done`, if any. Returns `status`, or 1 in place of 0 after a failure.
  [[nodiscard]] int finish(const detail::ControlMessage& done, int status) const;

 private:
  NodeConnection connection_;
  std::string preload_setting_;
};

}  // namespace ferry::cli
