// The Unix socket in a data directory: one request and one answer to a connection. A request is
// one line. A client that then shuts its side, or dies, has given up on it.
#pragma once

#include <atomic>
#include <filesystem>
#include <functional>
#include <future>
#include <list>
#include <optional>
#include <string>
#include <thread>

#include "offload/caller.hpp"
#include "persistence/descriptor.hpp"

namespace ferry::detail {

class ControlServer {
 public:
  /// Runs on a thread of its own for each request, and must not throw.
  using Handler = std::function<std::string(const std::string& request, const Interrupted&)>;

  /// The caller must hold `data`. Only this user can connect.
  ControlServer(const std::filesystem::path& data, Handler handler);
  /// Waits for the requests that are being answered.
  ~ControlServer();

  /// Tells the handlers, now and from now on, to give up, and waits up to `patience` for them.
  void interrupt_all(std::chrono::milliseconds patience);

 private:
  void accept_all();
  void answer(const Descriptor& client);

  Handler handler_;
  Descriptor directory_;
  Descriptor listener_;
  Descriptor stop_;
  std::atomic<bool> interrupted_ = false;
  std::atomic<int> handling_ = 0;
  std::list<std::future<void>> answering_;
  std::thread thread_;
};

/// Nothing, if no node runs on `data`. Once `interrupted`, it tells the node so and goes on waiting
/// for the answer. Other failures throw.
std::optional<std::string> ask_running_node(const std::filesystem::path& data,
                                            const std::string& request,
                                            const Interrupted& interrupted);

}  // namespace ferry::detail
