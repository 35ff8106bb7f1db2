// The environment variables that say how to reach stores. A command sends its own to the node.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "persistence/base/processes.hpp"

namespace ferry::detail {

using Environment = std::map<std::string, std::string>;

/// Picks the variables for stores out of `entries`, which are NAME=VALUE.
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

/// This process's variables for stores.
inline Environment own_store_variables() { return store_variables(own_environment()); }

/// `variables` as NAME=VALUE.
inline std::vector<std::string> entries_of(const Environment& variables) {
  std::vector<std::string> entries;
  entries.reserve(variables.size());
  for (const auto& [name, value] : variables) entries.emplace_back(name).append("=").append(value);
  return entries;
}

}  // namespace ferry::detail
