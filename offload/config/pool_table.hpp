#pragma once

#include "ferry/node_options.hpp"
#include "offload/config/config_tables.hpp"

namespace ferry::detail {

/// Reads [pool] of `file`.
void read_pool(const toml::node& table, const std::filesystem::path& file, PoolOptions& pool);

}  // namespace ferry::detail
