#pragma once

#include <memory>
#include <string>

#include "offload/commands/node_reporter.hpp"
#include "offload/status/file_browser.hpp"

namespace ferry::detail {

/// Serves a running node's status page and metrics over HTTP.
class StatusServer {
 public:
  /// Throws if it cannot listen.
  StatusServer(const std::string& address, NodeReporter reporter, FileBrowser browser);
  ~StatusServer();

  /// Where it listens, with the real port if port 0 was asked for.
  [[nodiscard]] const std::string& address() const;
  /// Ends the requests that wait for a peer or a store.
  void interrupt();

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace ferry::detail
