#pragma once

#include "persistence/base/mutex.hpp"

namespace ferry::detail {

struct FERRY_THREAD_SAFETY(capability("mutex")) CacheMutexName {};

/// What annotations call the mutex of a CacheSpace, which guards all parts of the offline caches in
/// that space. Each part reaches the mutex by a reference of its own, and the thread-safety
/// analysis would take those for different mutexes. A CacheLock holds it.
inline constexpr CacheMutexName cache_mutex;

}  // namespace ferry::detail
