#pragma once

#include <algorithm>
#include <map>

#include "actors/wire/codec.hpp"

namespace ferry::detail {

/// Past every offset. A range that ends here covers the end of the file, wherever that is.
inline constexpr std::uint64_t endless = std::numeric_limits<std::uint64_t>::max();

/// Bytes from `begin` up to but not including `end`.
struct Range {
  std::uint64_t begin = 0;
  std::uint64_t end = 0;

  [[nodiscard]] bool empty() const { return begin >= end; }
  [[nodiscard]] std::uint64_t size() const { return empty() ? 0 : end - begin; }
  [[nodiscard]] Range within(Range other) const {
    return {std::max(begin, other.begin), std::min(end, other.end)};
  }
  /// The smallest range that covers both.
  [[nodiscard]] Range joined(Range other) const {
    if (empty() || other.empty()) return empty() ? other : *this;
    return {std::min(begin, other.begin), std::max(end, other.end)};
  }
  /// Widened to multiples of `unit`.
  [[nodiscard]] Range rounded(std::uint64_t unit) const {
    return {begin / unit * unit, end > endless - unit ? endless : (end + unit - 1) / unit * unit};
  }
  bool operator==(const Range&) const = default;
  FERRY_FIELDS(begin, end)
};

inline constexpr Range everything{0, endless};

class RangeSet {
 public:
  RangeSet() = default;
  explicit RangeSet(Range range) { add(range); }
  explicit RangeSet(const std::vector<Range>& ranges);
  [[nodiscard]] std::vector<Range> on_wire() const { return inside(); }

  void add(Range range);
  void remove(Range range);

  RangeSet& operator|=(const RangeSet& other);
  RangeSet& operator-=(const RangeSet& other);
  friend RangeSet operator|(RangeSet left, const RangeSet& right) {
    return std::move(left |= right);
  }
  friend RangeSet operator-(RangeSet left, const RangeSet& right) {
    return std::move(left -= right);
  }
  RangeSet operator&(const RangeSet& other) const;
  bool operator==(const RangeSet& other) const { return ends_ == other.ends_; }

  /// Its first `bytes` bytes.
  [[nodiscard]] RangeSet first(std::uint64_t bytes) const;

  [[nodiscard]] bool empty() const { return ends_.empty(); }
  [[nodiscard]] std::size_t count() const { return ends_.size(); }
  [[nodiscard]] std::uint64_t bytes() const { return bytes_; }
  /// Just past the last byte, or 0.
  [[nodiscard]] std::uint64_t end() const { return empty() ? 0 : ends_.rbegin()->second; }

  [[nodiscard]] bool covers(Range range) const;
  [[nodiscard]] bool touches(Range range) const;

  /// The parts of `range` that are in the set, and those that are not, in order.
  [[nodiscard]] std::vector<Range> inside(Range range = everything) const;
  [[nodiscard]] std::vector<Range> outside(Range range) const;

  /// `range`, widened at each end until it meets the set.
  [[nodiscard]] Range widened(Range range) const;

 private:
  using Ends = std::map<std::uint64_t, std::uint64_t>;

  /// The first range that ends after `offset`.
  [[nodiscard]] Ends::const_iterator first_past(std::uint64_t offset) const;

  Ends ends_;  ///< By begin. No two ranges overlap or adjoin.
  std::uint64_t bytes_ = 0;
};

}  // namespace ferry::detail
