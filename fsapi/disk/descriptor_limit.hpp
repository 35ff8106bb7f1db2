// The process's limit on open descriptors, RLIMIT_NOFILE.
#pragma once

#include <sys/resource.h>

#include <algorithm>
#include <cstdint>

namespace ferry::detail {

inline std::size_t descriptor_limit() {
  rlimit limit{};
  return ::getrlimit(RLIMIT_NOFILE, &limit) == 0 ? limit.rlim_cur : SIZE_MAX;
}

/// Whether `opened` is among the process's last 256 descriptors, or its last quarter if that is
/// fewer. The kernel gives out the lowest free number, so all below it were then in use.
inline bool is_among_last_descriptors(int opened) {
  constexpr std::size_t most_left_free = 256;
  const auto limit = descriptor_limit();
  return opened >= 0 &&
         static_cast<std::size_t>(opened) >= limit - std::min(limit / 4, most_left_free);
}

}  // namespace ferry::detail
