#pragma once

#include "ferry/node_options.hpp"

namespace ferry::detail {

/// The options that a `ferry.toml` sets; none if there is no such file. A mistake in it throws,
/// with its line.
NodeOptions read_config_file(const std::filesystem::path& path);

}  // namespace ferry::detail
