// When the device's user last did something, for programs that do not say so themselves.
#pragma once

#include <filesystem>
#include <optional>

#include "actors/base/clock.hpp"

namespace ferry::detail {

/// What `ferry active` does: it sets the time of a file in the data directory. Failures throw.
void note_user_action(const std::filesystem::path& data);

/// The shorter of the times since note_user_action(), and since the last input that the desktop
/// knows of. Empty if neither says anything. It waits up to a second and a quarter for the desktop.
std::optional<Duration> user_idle_time(const std::filesystem::path& data);

}  // namespace ferry::detail
