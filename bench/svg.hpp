// What the plots are drawn with.
#pragma once

#include <fmt/core.h>

#include <string>

namespace ferry::bench {

inline std::string escaped(std::string_view words) {
  std::string safe;
  for (const char letter : words) {
    safe += letter == '<' ? "&lt;" : letter == '&' ? "&amp;" : std::string(1, letter);
  }
  return safe;
}

inline std::string text(double x, double y, std::string_view words, const char* anchor = "middle",
                        const char* weight = "normal") {
  return fmt::format("<text x='{:.1f}' y='{:.1f}' text-anchor='{}' font-weight='{}'>{}</text>\n", x,
                     y, anchor, weight, escaped(words));
}

inline std::string box(double x, double y, double width, double height, const char* colour) {
  return fmt::format("<rect x='{:.1f}' y='{:.1f}' width='{:.1f}' height='{:.1f}' fill='{}'/>\n", x,
                     y, width, height, colour);
}

inline std::string page(double width, double height, const std::string& drawing) {
  return fmt::format(
      "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {0} {1}' width='{0}' height='{1}' "
      "font-family='sans-serif' font-size='11' fill='#222222'>\n{2}{3}</svg>\n",
      width, height, box(0, 0, width, height, "#ffffff"), drawing);
}

}  // namespace ferry::bench
