// The bounds of cp, mv and rm. docs/command-line.md says what happens at each.
#pragma once

#include "fsapi/vfs/limits.hpp"

namespace ferry::detail::limits {

inline constexpr std::size_t copy_piece_bytes = atomic_bytes;
inline constexpr std::size_t copied_entries = 4'000'000;
// A small file costs round trips, which overlap. A large one fills the link by itself.
inline constexpr std::size_t small_jobs_at_once = 64;
inline constexpr std::size_t large_files_at_once = 2;
inline constexpr std::size_t listings_at_once = 16;
/// How long a copy waits for a node that it has lost.
inline constexpr std::chrono::seconds outage_patience{60};

}  // namespace ferry::detail::limits
