#pragma once

#include <ferry/node.hpp>

#include "photo/program/report.hpp"

namespace photo {

/// Throws unless write_page() could write there. It replaces no file but an earlier page.
void check_page_path(const std::filesystem::path& path);

/// One HTML file, with a timeline and each photo before and after.
void write_page(const std::filesystem::path& path, ferry::Node& node,
                const std::vector<Outcome>& outcomes, Seconds elapsed);

}  // namespace photo
