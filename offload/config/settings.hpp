#pragma once

#include <filesystem>

#include "actors/net/endpoint.hpp"
#include "ferry/node_options.hpp"
#include "persistence/base/result.hpp"

namespace ferry::detail {

/// `chosen`, or else $FERRY_DATA, or else the XDG state directory.
std::filesystem::path find_data_directory(const std::filesystem::path& chosen);

/// Fills in what `options` leaves empty from `ferry.toml` in `options.data`, then from the
/// defaults, and checks the result. With `loads_libraries` it loads those that the file adds.
/// Failures throw.
NodeOptions complete(NodeOptions options, bool loads_libraries = false);

/// Loads the libraries in `options.load`, with their actor types and store plug-ins. Failures
/// throw.
void load_libraries(const NodeOptions& options);

Result<> check_etcd_url(const std::string& url);

/// Parses the status page's address: HOST:PORT, or for loopback :PORT or PORT.
Result<Endpoint> parse_http_address(std::string_view text);

}  // namespace ferry::detail
