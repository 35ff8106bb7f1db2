// Quantities as people write them.
#pragma once

#include <chrono>
#include <cstdint>
#include <string>

#include "persistence/base/result.hpp"

namespace ferry::detail {

/// Such as "90", "1.5s", "10 min" or "2h". A bare number is seconds. It must be above zero.
Result<std::chrono::milliseconds> parse_duration(std::string_view text);
Result<std::chrono::milliseconds> parse_duration_or_zero(std::string_view text);

/// Such as "64MiB", "64M" or "1.5 GB". A bare number is bytes. It must be above zero.
Result<std::size_t> parse_size(std::string_view text);

std::string format_size(std::uint64_t bytes);

}  // namespace ferry::detail
