#pragma once

#include <map>

#include "ferry/node_options.hpp"
#include "offload/config/store_config.hpp"

namespace ferry::detail {

struct NamedVolume {
  std::string url;  ///< Empty for a mash-up.
  Consistency consistency;
  std::optional<StoreConfig> store;  ///< Set only for a remote volume.
};

struct Config {
  NodeOptions options;
  std::map<std::string, NamedVolume> volumes;
  std::optional<std::uint64_t> remote_cache_bytes;
};

/// What a `ferry.toml` sets; nothing if there is no such file. A mistake in it throws, with its
/// line.
Config read_config_file(const std::filesystem::path& path);

}  // namespace ferry::detail
