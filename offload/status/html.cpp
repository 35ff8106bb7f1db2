#include "offload/status/html.hpp"

#include <fmt/chrono.h>

#include "ferry/printable.hpp"

namespace ferry::detail {

Html::Html(std::string_view text) {
  for_each_character(text, [&](const Character& each) {
    const auto byte = static_cast<unsigned char>(each.bytes.front());
    if (!each.is_printable) {
      // Unicode has a picture for each of ASCII's control characters.
      markup_ += fmt::format("&#{};", byte < ' ' ? 0x2400 + byte : byte == 0x7f ? 0x2421 : 0xfffd);
    } else if (std::string_view("<>&\"'").find(each.bytes) != std::string_view::npos) {
      markup_ += fmt::format("&#{};", static_cast<int>(byte));
    } else {
      markup_ += each.bytes;
    }
  });
}

Html Html::markup(std::string_view markup) {
  Html html;
  html.markup_ = markup;
  return html;
}

Html Html::element(std::string_view tag, const Html& content, std::string_view style) {
  const auto attribute = style.empty() ? "" : " class=\"" + Html(style).bytes() + '"';
  return markup(fmt::format("<{0}{1}>{2}</{0}>", tag, attribute, content.bytes()));
}

Html Html::link(const Html& label, const std::vector<std::pair<std::string, std::string>>& query,
                std::string_view section) {
  std::string target = "?";
  for (const auto& [name, value] : query) {
    target += (target.size() > 1 ? "&amp;" : "") + name + '=';
    for (const unsigned char byte : value) {
      const bool is_plain = byte < 0x80 && (std::isalnum(byte) != 0 || byte == '/' || byte == '.');
      target += is_plain ? std::string(1, static_cast<char>(byte)) : fmt::format("%{:02X}", byte);
    }
  }
  return markup(fmt::format("<a href=\"{}{}\">{}</a>", target, section, label.bytes()));
}

void HtmlTable::add(const std::vector<Html>& cells) {
  if (++count_ > most_rows_) return;
  Html row;
  for (std::size_t i = 0; i < cells.size(); ++i) {
    row += Html::element("td", cells[i], headings_.at(i).starts_with('>') ? "number" : "");
  }
  rows_ += Html::element("tr", row) + Html::markup("\n");
}

Html HtmlTable::or_else(std::string_view if_empty) const {
  if (count_ == 0) return Html::element("p", if_empty, "quiet");
  Html head;
  for (const auto heading : headings_) {
    head += heading.starts_with('>') ? Html::element("th", heading.substr(1), "number")
                                     : Html::element("th", heading);
  }
  auto table =
      Html::element("div",
                    Html::element("table", Html::element("thead", Html::element("tr", head)) +
                                               Html::element("tbody", rows_)),
                    "scroll");
  if (count_ <= most_rows_) return table;
  return table +
         Html::element("p", fmt::format("The first {} of {}.", most_rows_, count_), "quiet");
}

Html badge(std::string_view state) {
  return Html::element("span", state, "badge " + std::string(state));
}

Html utc_time(std::time_t time) {
  std::tm parts{};
  return ::gmtime_r(&time, &parts) != nullptr ? fmt::format("{:%F %T}", parts) : "";
}

}  // namespace ferry::detail
