#pragma once

#include <sys/types.h>

#include <cstdint>

#include "actors/base/clock.hpp"

namespace ferry::detail {

struct ProcessUsage {
  Duration cpu_time{};
  std::uint64_t memory_bytes = 0;  ///< What is resident and belongs to no file on a disk.
  std::size_t processes = 0;
};

/// What one process uses. All is 0 once it has ended.
ProcessUsage usage_of_process(pid_t process);

/// What all processes in the sandbox of `process` use together.
ProcessUsage usage_of_sandbox(pid_t process);

}  // namespace ferry::detail
