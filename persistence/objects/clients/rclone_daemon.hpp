#pragma once

#include <future>

#include "persistence/base/descriptor.hpp"
#include "persistence/objects/clients/curl.hpp"

namespace ferry::detail {

/// `rclone rcd` on loopback, behind a random password. One process for all calls keeps its logins
/// and connections. It ends with this object, or with this process.
class RcloneDaemon {
 public:
  /// Returns once it listens. It gets the RCLONE_ variables in `settings`.
  explicit RcloneDaemon(StoreSettings settings);
  RcloneDaemon(const RcloneDaemon&) = delete;
  RcloneDaemon& operator=(const RcloneDaemon&) = delete;
  ~RcloneDaemon();

  [[nodiscard]] bool is_running() const;
  /// The URL of `transfer` is only what follows the daemon's address and its slash.
  CurlResponse perform(CurlTransfer transfer);

 private:
  /// Starts the child and blocks on its descriptors. It needs a thread of its own that lasts as
  /// long as the child, because the kernel kills the child when that thread ends.
  void watch_over(std::vector<std::string> environment, std::promise<std::string> url);

  Descriptor stop_;
  std::future<void> watcher_;
  std::string url_;
  std::optional<CurlPool> pool_;
};

}  // namespace ferry::detail
