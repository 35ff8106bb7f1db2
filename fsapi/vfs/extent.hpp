// Small types that both coherence tiers use.
#pragma once

#include <cstdint>
#include <string>

#include "actors/wire/frames.hpp"
#include "fsapi/vfs/range_set.hpp"

namespace ferry::detail {

enum class Mode : std::uint8_t { read, write };

/// Pairs a response with its request. 0 is for what nobody asked for.
using Ticket = std::uint64_t;

/// Bytes of a file, with their place in it.
struct Extent {
  std::uint64_t offset = 0;
  std::string bytes;

  [[nodiscard]] Range range() const { return {offset, offset + bytes.size()}; }
  FERRY_FIELDS(offset, bytes)
};

/// The recorded task that makes a change to a file of its own home, so that the home can undo the
/// change before a replay. Other changes have no author.
struct Author {
  std::uint64_t task = 0;
  Epoch epoch{};
  bool operator==(const Author&) const = default;
  FERRY_FIELDS(task, epoch)
};

/// Half of the task's secret: enough to name the task, too little to reach it.
inline std::uint64_t task_key(const Address& task) { return task.secret.high; }

}  // namespace ferry::detail
