#pragma once

#include <filesystem>

#include "offload/control/client.hpp"

namespace ferry::cli {

/// The one way in which a command reaches a node. It connects to a running node of the data
/// directory that suits the command, and starts one first if there is none. Either way the command
/// then speaks the control protocol on a socket. Failures throw.
///
/// A node that is started for mount, run or exec is a process of its own, because other jobs may
/// join it and outlast this command. For any other command it runs in this process.
class NodeConnection {
 public:
  /// `paths` are the volumes or files that the command names.
  NodeConnection(std::filesystem::path data, std::string command,
                 const std::vector<std::string>& paths);
  NodeConnection(const NodeConnection&) = delete;
  NodeConnection& operator=(const NodeConnection&) = delete;
  ~NodeConnection();

  /// As ControlClient::run_command(). A signal cancels a cp, an mv or a sync. The destructor then
  /// ends the process with that signal.
  std::string run_command(
      const std::string& request, const std::function<void()>& while_waiting = [] {},
      const detail::ToClient& on_message = nullptr);

  detail::ControlChannel& channel() { return client_->channel(); }

  /// If this command started a node process, waits some seconds for that process to exit.
  void await_node_process() const;

 private:
  struct EmbeddedNode;

  /// The running nodes that could serve the command, best first.
  [[nodiscard]] std::vector<std::uint32_t> candidates() const;
  // These three return false if the caller must try again.
  bool connect();
  bool connect_or_start(std::chrono::steady_clock::duration waited);
  bool start_embedded_node(std::chrono::steady_clock::duration waited);
  void start_node_process();

  std::filesystem::path data_;
  std::string command_;
  bool needs_device_store_;
  pid_t node_process_ = 0;
  std::unique_ptr<EmbeddedNode> embedded_;
  std::unique_ptr<detail::ControlClient> client_;
  /// An invite has found that the node has never listened, and has no address for the token.
  bool lacks_address_ = false;
  bool has_looked_again_ = false;  ///< For a running node, after an embedded one could start.
};

}  // namespace ferry::cli
