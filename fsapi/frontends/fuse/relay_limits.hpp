#pragma once

#include <cstddef>

namespace ferry::detail {

/// The most data in one read or write on a mount whose requests are relayed through a socket. With
/// its headers, it must fit in the socket buffer that Linux allows any user by default.
inline constexpr std::size_t relayed_data_bytes = std::size_t{128} << 10U;
inline constexpr std::size_t relayed_message_bytes = relayed_data_bytes + (std::size_t{4} << 10U);

}  // namespace ferry::detail
