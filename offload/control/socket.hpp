// The Unix socket in a data directory: one request and one answer to a connection.
#pragma once

#include <filesystem>
#include <functional>
#include <future>
#include <list>
#include <optional>
#include <string>
#include <thread>

#include "persistence/descriptor.hpp"

namespace ferry::detail {

class ControlServer {
 public:
  /// Runs on a thread of its own for each request, and must not throw.
  using Handler = std::function<std::string(const std::string& request)>;

  /// The caller must hold `data`. Only this user can connect.
  ControlServer(const std::filesystem::path& data, Handler handler);
  /// Waits for the requests that are being answered.
  ~ControlServer();

 private:
  void accept_all();

  Handler handler_;
  Descriptor directory_;
  Descriptor listener_;
  Descriptor stop_;
  std::list<std::future<void>> answering_;
  std::thread thread_;
};

/// Nothing, if no node runs on `data`. Other failures throw.
std::optional<std::string> ask_running_node(const std::filesystem::path& data,
                                            const std::string& request);

}  // namespace ferry::detail
