#pragma once

#include "fsapi/vfs/limits.hpp"
#include "fsapi/vfs/range_set.hpp"

namespace ferry::detail {

/// What to fetch for each read of one file. A reader of tags gets the head of the file, or a block
/// elsewhere. One that goes on gets a stream, in requests that grow and overlap.
class ReadPlan {
 public:
  Range after(Range read, std::uint64_t threshold, std::uint64_t widest) {
    constexpr std::uint64_t growth = 8;
    // The kernel's own reads ahead may come a little out of order.
    const bool follows = read.begin <= next_ + slack && read.end + slack >= next_;
    if (!follows) *this = {};
    run_ += read.size();
    next_ = std::max(next_, read.end);
    if (read.end < threshold) return {0, threshold};
    if (run_ < threshold / 2) return read.rounded(limits::block_bytes);
    const auto window = std::min(growth * run_, widest);
    if (read.end + window / 2 > ahead_) ahead_ = read.end + window;
    return Range{read.begin, ahead_}.rounded(limits::block_bytes);
  }

  /// What the reader is likely to want next.
  [[nodiscard]] Range near() const {
    return {next_ - std::min(next_, slack), std::max(next_, ahead_) + slack};
  }

 private:
  static constexpr std::uint64_t slack = 256 * limits::kib;

  std::uint64_t next_ = 0;
  std::uint64_t run_ = 0;
  std::uint64_t ahead_ = 0;
};

}  // namespace ferry::detail
