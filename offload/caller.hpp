#pragma once

#include <filesystem>
#include <functional>
#include <map>
#include <vector>

#include "ferry/error.hpp"
#include "persistence/base/processes.hpp"

namespace ferry::detail {

/// Whether the one who asked for some work no longer wants it. Any thread may call it.
using Interrupted = std::function<bool()>;

/// The variables that say how to reach stores.
using Environment = std::map<std::string, std::string>;

/// Those among `entries`, which are NAME=VALUE.
inline Environment store_variables(const std::vector<std::string>& entries) {
  Environment variables;
  for (const auto& entry : entries) {
    const auto equals = entry.find('=');
    for (const auto* prefix : {"AWS_", "FERRY_", "HOME=", "RCLONE_", "SSL_CERT_FILE="}) {
      if (equals == std::string::npos || !entry.starts_with(prefix)) continue;
      variables[entry.substr(0, equals)] = entry.substr(equals + 1);
    }
  }
  return variables;
}

/// On whose behalf a node works: its own app, or a ferry command in another process.
struct Caller {
  /// Where relative paths start. Empty if they are not allowed.
  std::filesystem::path directory;
  Interrupted interrupted = [] { return false; };
  Environment environment = store_variables(own_environment());

  void throw_if_interrupted() const {
    if (interrupted()) throw Error(Errc::shut_down, "it was interrupted");
  }
};

}  // namespace ferry::detail
