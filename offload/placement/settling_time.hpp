#pragma once

#include <chrono>

namespace ferry::detail {

/// For this long after an actor's move, choose_node() asks for a larger gain before the next.
inline constexpr std::chrono::seconds settling_time{30};

}  // namespace ferry::detail
