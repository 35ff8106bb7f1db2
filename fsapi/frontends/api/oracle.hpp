// A policy that is told the future, as a bound for the benchmark. It is no part of the API.
#pragma once

#include "ferry/file.hpp"
#include "fsapi/session/session.hpp"

namespace ferry::detail {

inline void use_oracle(File& file) { session_of(file).set_policy(RangePolicy::oracle); }

/// Says that this node's turn with the file is over, and which of the bytes that it has used the
/// next node will read and write. It does not wait.
inline void hand_over(File& file, const std::vector<Range>& next_read_elsewhere,
                      const std::vector<Range>& next_written_elsewhere) {
  session_of(file).blocks()->hand_over(
      {RangeSet(next_read_elsewhere), RangeSet(next_written_elsewhere)});
}

}  // namespace ferry::detail
