// The difference between two versions of the same bytes, by zstd.
#pragma once

#include <string>
#include <string_view>

#include "persistence/base/result.hpp"

namespace ferry::detail {

Result<std::string> make_delta(std::string_view before, std::string_view after);

/// Fails if the result would be over `most_bytes`, or `before` is not what the delta was made from.
Result<std::string> apply_delta(std::string_view before, std::string_view delta,
                                std::size_t most_bytes);

}  // namespace ferry::detail
