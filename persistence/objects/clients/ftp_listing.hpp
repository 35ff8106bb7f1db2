#pragma once

#include "ferry/object_store.hpp"

namespace ferry::detail {

/// One line of MLSD. Nothing for what is neither a file nor a directory in it.
std::optional<ObjectInfo> parse_mlsd_line(const std::string& line);

/// One line of LIST, as ls -l or IIS writes it. Its time is too coarse for a version.
std::optional<ObjectInfo> parse_list_line(const std::string& line);

/// The files and directories in a whole listing, with no "." or "..". A line that cannot be read
/// may stand for a file, so it throws. `now` is by the server's clock.
std::vector<ObjectInfo> parse_listing(const std::string& text, bool is_mlsd,
                                      std::chrono::system_clock::time_point now);

}  // namespace ferry::detail
