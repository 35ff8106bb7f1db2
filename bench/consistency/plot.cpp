#include <fmt/core.h>

#include "bench/consistency/comparison.hpp"
#include "bench/svg.hpp"

namespace ferry::bench {
namespace {

constexpr double page_width = 960;
constexpr double page_height = 830;
constexpr double panel_height = 170;
/// Okabe and Ito's palette, which colour-blind readers can tell apart.
constexpr std::array colours{"#999999", "#e69f00", "#56b4e9", "#d55e00", "#009e73"};

struct Panel {
  double left = 0;
  double top = 0;
  double width = 0;
  double most = 1;  ///< Higher values are cut off.

  [[nodiscard]] double bottom() const { return top + panel_height; }
  [[nodiscard]] double y(double value) const {
    return bottom() - panel_height * std::min(value, most) / most;
  }

  [[nodiscard]] std::string frame(std::string_view title, double tick) const {
    auto svg = text(left, top - 20, title, "start", "bold");
    for (int step = 0; step * tick <= most; ++step) {
      const auto value = step * tick;
      svg += box(left, y(value), width, 1, value == 1 ? "#777777" : "#e0e0e0");
      svg += text(left - 6, y(value) + 4, fmt::format("{:g}", value), "end");
    }
    return svg;
  }
};

std::string bars(const Comparison& comparison, double Figures::* figure, double top,
                 std::string_view title) {
  const Panel panel{50, top, page_width - 70, 2};
  auto svg = panel.frame(title, 0.5);
  const auto base = comparison.find("write-invalidate").value();
  const auto group_width = panel.width / static_cast<double>(comparison.workloads.size() + 1);
  const auto bar_width = group_width / (colours.size() + 1);
  auto left = panel.left;
  const auto group = [&](std::string_view name, const auto& ratio_of) {
    for (std::size_t column = 0; column < colours.size(); ++column) {
      const double ratio = ratio_of(column);
      if (!std::isfinite(ratio)) continue;
      const auto x = left + bar_width * (static_cast<double>(column) + 0.5);
      svg +=
          box(x, panel.y(ratio), bar_width - 1, panel.bottom() - panel.y(ratio), colours[column]);
      if (ratio > panel.most) {
        svg += fmt::format(
            "<g font-size='9'>{}</g>",
            text(x + bar_width / 2, top - 3, fmt::format("{:.{}f}", ratio, ratio < 10 ? 1 : 0)));
      }
    }
    svg += text(left + group_width / 2, panel.bottom() + 16, name);
    left += group_width;
  };
  for (const auto& workload : comparison.workloads) {
    group(workload.name, [&](std::size_t column) {
      return workload.figures[column].*figure / workload.figures[base].*figure;
    });
  }
  group("geometric mean",
        [&](std::size_t column) { return comparison.ratio(figure, column, base); });
  return svg;
}

std::string curves(const Comparison& comparison, double Figures::* figure, double left,
                   std::string_view title) {
  const Panel panel{left, 610, page_width / 2 - 70, 1.25};
  auto svg = panel.frame(title, 0.25);
  const auto base = comparison.find("adaptive").value();
  const auto longest = comparison.regimes.back().relaxation.count();
  const auto x = [&](std::int64_t seconds) {
    return left + panel.width * static_cast<double>(seconds) / static_cast<double>(longest);
  };
  const auto curve = [&](const char* colour, int width, const auto& ratio_of) {
    svg +=
        fmt::format("<polyline fill='none' stroke='{}' stroke-width='{}' points='", colour, width);
    for (std::size_t column = 0; column < comparison.regimes.size(); ++column) {
      const auto seconds = comparison.regimes[column].relaxation.count();
      const double ratio = ratio_of(column);
      if ((column != base && seconds == 0) || !std::isfinite(ratio)) continue;
      svg += fmt::format("{:.1f},{:.1f} ", x(seconds), panel.y(ratio));
    }
    svg += "'/>\n";
  };
  for (const auto& workload : comparison.workloads) {
    curve("#ebb68c", 1, [&](std::size_t column) {
      return workload.figures[column].*figure / workload.figures[base].*figure;
    });
  }
  curve(colours.at(base), 3,
        [&](std::size_t column) { return comparison.ratio(figure, column, base); });
  for (std::int64_t seconds = 0; seconds <= longest; ++seconds) {
    svg += text(x(seconds), panel.bottom() + 16, fmt::format("{} s", seconds));
  }
  return svg + text(left + panel.width / 2, panel.bottom() + 36,
                    "Thin: each workload. Thick: their geometric mean.");
}

}  // namespace

std::string plot(const Comparison& comparison) {
  std::string svg;
  for (std::size_t column = 0; column < colours.size(); ++column) {
    const auto x = 50 + 140 * static_cast<double>(column);
    svg += box(x, 14, 12, 12, colours[column]);
    svg += text(x + 18, 24, comparison.regimes.at(column).name, "start");
  }
  svg += bars(comparison, &Figures::mean_ms, 80, "Mean latency, relative to write-invalidate");
  svg += bars(comparison, &Figures::link_bytes, 345,
              "Bytes on the link, relative to write-invalidate");
  svg += curves(comparison, &Figures::mean_ms, 50, "Adaptive: mean latency by relaxation");
  svg += curves(comparison, &Figures::link_bytes, page_width / 2 + 50,
                "Adaptive: bytes on the link by relaxation");
  return page(page_width, page_height, svg);
}

}  // namespace ferry::bench
