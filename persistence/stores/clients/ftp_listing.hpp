#pragma once

#include "ferry/object_store.hpp"

namespace ferry::detail {

/// One line of MLSD. Nothing for what is neither a file nor a directory in it.
std::optional<ObjectInfo> parse_mlsd_line(const std::string& line);

/// One line of LIST, as ls -l or IIS writes it. Its time is too coarse for a version.
std::optional<ObjectInfo> parse_list_line(const std::string& line);

}  // namespace ferry::detail
