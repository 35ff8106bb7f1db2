// The Unix socket in a data directory: one request and one answer to a connection. A request is
// one line. A client that then shuts its side, or dies, has given up on it. One request starts a
// Conversation instead.
#pragma once

#include <atomic>
#include <filesystem>
#include <functional>
#include <optional>
#include <string>
#include <thread>

#include "offload/caller.hpp"
#include "offload/control/conversation.hpp"
#include "persistence/base/threads.hpp"

namespace ferry::detail {

class ControlServer {
 public:
  /// Runs on a thread of its own for each request, and must not throw.
  using Handler = std::function<std::string(const std::string& request, const Interrupted&)>;
  /// Likewise. It must end soon once `stop` is readable, and returns its last note.
  using JobHandler = std::function<Note(Conversation& command, const Descriptor& stop)>;

  /// The caller must hold `data`. Only this user can connect.
  ControlServer(const std::filesystem::path& data, Handler handler,
                JobHandler job_handler = nullptr);
  /// Waits for the requests that are being answered.
  ~ControlServer();

  /// Tells the handlers, now and from now on, to give up, and waits up to `patience` for them.
  void interrupt_all(std::chrono::milliseconds patience);

  /// Readable when the last request may have been answered.
  [[nodiscard]] const Descriptor& idleness() const { return idle_; }
  /// If no request is being answered, it takes no more jobs, and returns true.
  bool close_if_idle();

 private:
  void accept_all();
  void answer(const Descriptor& client);

  Handler handler_;
  JobHandler job_handler_;
  Descriptor interrupt_;
  Descriptor idle_;
  Descriptor directory_;
  Descriptor listener_;
  Descriptor stop_;
  std::atomic<int> handling_ = 0;
  std::atomic<int> jobs_ = 0;
  std::atomic<bool> is_closed_ = false;
  ThreadGroup answering_;
  std::thread thread_;
};

/// Empty if no node runs on `data`. Other failures throw.
Descriptor connect_to_node(const std::filesystem::path& data);

/// Nothing, if no node runs on `data`. Once `interrupted`, it tells the node so and goes on waiting
/// for the answer. Other failures throw.
std::optional<std::string> ask_running_node(const std::filesystem::path& data,
                                            const std::string& request,
                                            const Interrupted& interrupted);

}  // namespace ferry::detail
