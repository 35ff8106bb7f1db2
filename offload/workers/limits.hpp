// The bounds on code and workers, besides those in actors/base/limits.hpp. docs/limits.md says what
// happens at each.
#pragma once

#include "actors/base/limits.hpp"

namespace ferry::detail::limits {

inline constexpr std::size_t files_per_build = 1024;
inline constexpr std::size_t stored_builds = 4096;
inline constexpr std::size_t code_piece_bytes = 256 * kib;  ///< One request asks for this much.
inline constexpr std::size_t code_pieces_in_flight = 32;
inline constexpr std::chrono::seconds worker_start_time{60};
inline constexpr std::size_t processes_per_worker = 256;
inline constexpr std::size_t output_line_bytes = 64 * kib;  ///< A longer line is broken.
inline constexpr std::size_t backtrace_bytes = 16 * kib;
inline constexpr std::chrono::days pool_code_lifetime{60};

}  // namespace ferry::detail::limits
