#pragma once

#include <cstddef>
#include <functional>

namespace ferry::detail {

/// Runs job(0) to job(count - 1), `at_once` at a time, under this thread's CancellationScope. After
/// the first failure it starts no more jobs, and throws that failure. It starts threads of its own,
/// because this layer lies below CAF, and they have ended when it returns.
void in_parallel(std::size_t count, std::size_t at_once,
                 const std::function<void(std::size_t)>& job);

}  // namespace ferry::detail
