#pragma once

#include <map>

#include "ferry/node_options.hpp"

namespace ferry::detail {

struct NamedVolume {
  std::string url;
  Consistency consistency;
};

struct Config {
  NodeOptions options;
  std::map<std::string, NamedVolume> volumes;
};

/// What a `ferry.toml` sets; nothing if there is no such file. A mistake in it throws, with its
/// line.
Config read_config_file(const std::filesystem::path& path);

}  // namespace ferry::detail
