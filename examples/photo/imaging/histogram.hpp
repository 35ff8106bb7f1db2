#pragma once

#include <cstdint>
#include <numeric>
#include <vector>

namespace photo {

using Histogram = std::vector<std::uint64_t>;

/// The lowest value with more than `thousandths` of the counts at or below it.
inline int quantile(const Histogram& counts, std::uint64_t thousandths) {
  const auto rank = std::reduce(counts.begin(), counts.end()) * thousandths / 1000;
  std::uint64_t seen = 0;
  for (std::size_t value = 0; value < counts.size(); ++value) {
    seen += counts[value];
    if (seen > rank) return static_cast<int>(value);
  }
  return 0;
}

}  // namespace photo
