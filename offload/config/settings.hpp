#pragma once

#include <filesystem>

#include "ferry/node_options.hpp"
#include "persistence/base/result.hpp"

namespace ferry::detail {

/// `chosen`, or else $FERRY_DATA, or else the XDG state directory.
std::filesystem::path find_data_directory(const std::filesystem::path& chosen);

/// Fills in what `options` leaves empty from `ferry.toml` in `options.data`, then from the
/// defaults, and checks the result. Failures throw.
NodeOptions complete(NodeOptions options);

Result<> check_etcd_url(const std::string& url);

}  // namespace ferry::detail
