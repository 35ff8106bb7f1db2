#pragma once

#include <filesystem>
#include <functional>
#include <thread>

#include "fsapi/frontends/thread_group.hpp"
#include "offload/control/channel.hpp"

namespace ferry::detail {

/// A node's side of the control protocol. Each client gets a thread, because a job blocks on the
/// client's socket for as long as it lasts.
class ControlServer {
 public:
  /// Returns the result in JSON. It runs in a CancellationScope that cancels when the client has
  /// given up or the node stops.
  using CommandHandler = std::function<std::string(const std::string& request, const ToClient&)>;
  /// Returns the `done` message, and must do so soon once `stop` is readable.
  using JobHandler =
      std::function<ControlMessage(const JobRequest&, ControlChannel&, const Descriptor& stop)>;

  /// Serves another node of the device, and returns the result. It may keep the connection until
  /// `stop` is readable.
  using SiblingHandler = std::function<std::string(const std::string& request, ControlChannel&,
                                                   const Descriptor& stop)>;

  /// An exception that leaves a handler becomes the failure that the client prints. With no
  /// `job_handler`, the node takes no jobs.
  explicit ControlServer(CommandHandler command_handler, JobHandler job_handler = nullptr,
                         SiblingHandler sibling_handler = nullptr);
  /// Waits for the clients that are being served.
  ~ControlServer();

  /// Returns the client's end of a connection, for a command in this process. Call it before
  /// listen().
  Descriptor connect_directly();
  /// Accepts this user's commands on the socket `name` in `data`, which must be this node's.
  void listen(const std::filesystem::path& data, const std::string& name = control_socket_name);

  /// Cancels the commands and ends the jobs, now and from now on. Waits up to `patience` for the
  /// commands, and some seconds for the jobs.
  void interrupt_all(std::chrono::milliseconds patience);

  /// Counts as a client for as long as the result lasts, which must not be longer than this.
  [[nodiscard]] std::shared_ptr<void> keep_open();
  /// Readable when the last client may have been served.
  [[nodiscard]] const Descriptor& idleness() const { return idle_; }
  /// If no client is being served, turns all later ones away and returns true.
  bool close_if_idle();

 private:
  void accept_all();
  void start_serving(Descriptor socket);
  void serve(ControlChannel& client);
  /// Counts a new client. Returns false if the server has closed.
  bool admit();
  ControlMessage run_command(const ControlMessage& request, ControlChannel& client) const;
  ControlMessage run_job(const std::string& request, ControlChannel& client) const;

  CommandHandler command_handler_;
  JobHandler job_handler_;
  SiblingHandler sibling_handler_;
  std::string name_;
  Descriptor interrupt_;
  Descriptor idle_;
  Descriptor stop_accepting_;
  Descriptor release_siblings_;
  Descriptor directory_;
  Descriptor listener_;
  Mutex mutex_;
  CondVar client_left_;
  std::size_t clients_ FERRY_GUARDED_BY(mutex_) = 0;
  std::size_t keepers_ FERRY_GUARDED_BY(mutex_) = 0;  ///< The results of keep_open().
  std::size_t jobs_ FERRY_GUARDED_BY(mutex_) = 0;     ///< Those of the clients that run a job.
  bool is_closed_ FERRY_GUARDED_BY(mutex_) = false;
  ThreadGroup serving_;
  std::thread acceptor_;  ///< Blocks on the listening socket.
};

}  // namespace ferry::detail
