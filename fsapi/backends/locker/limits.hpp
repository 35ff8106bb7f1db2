// Every bound of a locker. docs/limits.md says what happens at each.
#pragma once

#include <cstddef>
#include <cstdint>

namespace ferry::detail::locker {

inline constexpr std::size_t most_members = 64;
inline constexpr std::uint8_t most_k = 16;
inline constexpr std::uint8_t most_losses = 8;
inline constexpr std::size_t rows_per_message = 1000;
inline constexpr std::uint64_t largest_metadata = 256U << 10U;
inline constexpr std::uint8_t stripes_per_read = 4;

}  // namespace ferry::detail::locker
