#pragma once

#include <algorithm>
#include <cmath>

#include "bench/report.hpp"
#include "bench/svg.hpp"

namespace ferry::bench {

/// A bar for each result that has a target: by what factor it is better or worse than that.
inline std::string plot_margins(const Report& report) {
  constexpr double middle = 600;
  constexpr double per_doubling = 80;
  constexpr double row = 20;
  std::string bars;
  double y = 44;
  for (const auto& [name, value, target, in_grid] : report.results) {
    if (!target) continue;
    const auto sign = target->kind == Target::Kind::at_least ? 1 : -1;
    const auto length =
        per_doubling * std::clamp(sign * std::log2(value / target->bound), -3.0, 2.0);
    bars += text(middle - 3 * per_doubling - 10, y + 11, name, "end");
    bars += box(middle + std::min(length, 0.0), y, std::abs(length), 14,
                target->is_met_by(value) ? "#009e73" : "#d55e00");
    bars += text(middle + std::max(length, 0.0) + 5, y + 11,
                 fmt::format("{:.3g} for {:g}", value, target->bound), "start");
    y += row;
  }
  auto axis = text(middle, 16, "worse than the target | better than the target", "middle", "bold");
  for (int doublings = -3; doublings <= 2; ++doublings) {
    const auto x = middle + doublings * per_doubling;
    axis += box(x, 38, 1, y - 38, doublings == 0 ? "#777777" : "#e0e0e0");
    axis += text(x, 33, fmt::format("{}×", 1U << static_cast<unsigned>(std::abs(doublings))));
  }
  return page(860, y + 8, axis + bars);
}

}  // namespace ferry::bench
