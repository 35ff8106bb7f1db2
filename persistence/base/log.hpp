#pragma once

#include <fmt/core.h>

#include <cstdint>
#include <string_view>

namespace ferry::detail {

enum class Severity : std::uint8_t { info, warning, error };

/// Writes to the spdlog logger called "ferry". Unless the app has registered one by then, that goes
/// to standard error, from the level in $FERRY_LOG, or else from warnings.
void log(Severity severity, std::string_view message);

/// Sets the level for when $FERRY_LOG does not.
void log_from(Severity severity);

}  // namespace ferry::detail
