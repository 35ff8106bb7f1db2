#pragma once

#include "fsapi/vfs/limits.hpp"
#include "fsapi/vfs/range_set.hpp"

namespace ferry::detail {

/// Watches one session's reads, and says what to fetch before it is asked for.
class ReadAhead {
 public:
  /// The window grows with the length of the run, so a glance at a header costs nothing more.
  /// Each range is named once, in pieces large enough to be worth a message.
  Range after(Range read) {
    if (read.begin != run_.end) {
      run_.begin = read.begin;
      named_until_ = 0;
    }
    run_.end = read.end;
    if (run_.size() < limits::block_bytes / 2) return {};

    const auto window = std::min<std::uint64_t>(8 * run_.size(), limits::read_ahead_bytes);
    const auto end =
        (run_.end + window) / limits::read_ahead_piece_bytes * limits::read_ahead_piece_bytes;
    const Range ahead{std::max(named_until_, run_.end), end};
    named_until_ = std::max(named_until_, end);
    return ahead;
  }

 private:
  Range run_;
  std::uint64_t named_until_ = 0;
};

}  // namespace ferry::detail
