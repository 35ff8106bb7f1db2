#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace ferry::detail {

/// Markup. Any other string that is put into it is shown as text, whatever it contains.
class Html {
 public:
  Html() = default;
  Html(std::string_view text);
  Html(const std::string& text) : Html(std::string_view(text)) {}
  Html(const char* text) : Html(std::string_view(text)) {}

  /// For constants.
  static Html markup(std::string_view markup);
  static Html element(std::string_view tag, const Html& content, std::string_view style = {});
  /// To this page, with the query's values percent-encoded.
  static Html link(const Html& label, const std::vector<std::pair<std::string, std::string>>& query,
                   std::string_view section = {});

  Html& operator+=(const Html& more) {
    markup_ += more.markup_;
    return *this;
  }
  friend Html operator+(Html first, const Html& second) { return first += second; }

  [[nodiscard]] const std::string& bytes() const { return markup_; }

 private:
  std::string markup_;
};

class HtmlTable {
 public:
  /// A heading that starts with > is for numbers.
  HtmlTable(std::vector<std::string_view> headings, std::size_t most_rows)
      : headings_(std::move(headings)), most_rows_(most_rows) {}

  void add(const std::vector<Html>& cells);
  [[nodiscard]] Html or_else(std::string_view if_empty) const;

 private:
  std::vector<std::string_view> headings_;
  std::size_t most_rows_;
  std::size_t count_ = 0;
  Html rows_;
};

Html badge(std::string_view state);
Html utc_time(std::time_t time);

}  // namespace ferry::detail
