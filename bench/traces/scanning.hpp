// Takes lines, words and numbers off the front of a text.
#pragma once

#include <algorithm>
#include <charconv>
#include <cstdint>
#include <optional>
#include <string_view>

namespace ferry::bench {

/// Drops the separator too. Without one, it takes all.
inline std::string_view take_until(std::string_view& text, char separator) {
  const auto taken = text.substr(0, text.find(separator));
  text.remove_prefix(std::min(text.size(), taken.size() + 1));
  return taken;
}

inline void skip_spaces(std::string_view& text) {
  while (text.starts_with(' ')) text.remove_prefix(1);
}

inline std::string_view take_word(std::string_view& text) {
  skip_spaces(text);
  const auto word = take_until(text, ' ');
  skip_spaces(text);
  return word;
}

inline std::optional<std::uint64_t> whole_number(std::string_view word, int base = 10) {
  std::uint64_t value = 0;
  const auto [end, error] = std::from_chars(word.begin(), word.end(), value, base);
  if (error != std::errc() || end != word.end()) return std::nullopt;
  return value;
}

}  // namespace ferry::bench
