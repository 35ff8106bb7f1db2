#pragma once

#include <string>

namespace ferry::detail {

class Station;

inline constexpr int control_version = 1;

/// Answers {"version", "command", its arguments...} with {"result"} or {"error"}, all in JSON.
/// The result is what the command prints under --json. It never throws.
std::string run_command(Station& station, const std::string& request);

}  // namespace ferry::detail
