// The documents that --http serves. Failures throw.
#pragma once

#include "offload/commands/node_reporter.hpp"
#include "offload/status/file_browser.hpp"

namespace ferry::detail {

/// The whole page. `files` is the file browser's part of it.
std::string status_page(const NodeReporter& reporter, const PageQuery& query, const Html& files);

/// The node's metrics, in Prometheus's text format.
std::string metrics(const NodeReporter& reporter);

}  // namespace ferry::detail
