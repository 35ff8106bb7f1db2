#pragma once

#include "offload/config/config_file.hpp"
#include "offload/config/config_tables.hpp"

namespace ferry::detail {

/// Reads the [volumes] of `file` into `config`, whose other settings have been read.
void read_volumes(const toml::node& volumes, const std::filesystem::path& file, Config& config);

}  // namespace ferry::detail
