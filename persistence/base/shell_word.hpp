// Names as they are written in a shell's command line.
#pragma once

#include <algorithm>

#include "ferry/printable.hpp"

namespace ferry::detail {

/// `text` in the $'...' quotes of bash, zsh and POSIX, which hold any bytes as one printable line.
inline std::string dollar_quoted(std::string_view text) {
  std::string escaped;
  for (const char each : text) {
    if (each == '\\' || each == '\'') escaped += '\\';
    escaped += each;
  }
  return "$'" + printable(escaped) + "'";
}

/// `text` as one word of a command that Ferry suggests, so that pasting it runs nothing else.
inline std::string shell_word(std::string_view text) {
  if (printable(text) != text || text.find_first_of("'\\") != std::string_view::npos)
    return dollar_quoted(text);
  const auto is_plain = [](unsigned char each) {
    return each >= 0x80 || (each >= '+' && each <= ':') || (each >= '@' && each <= 'Z') ||
           (each >= 'a' && each <= 'z') || each == '_' || each == '%';
  };
  const bool needs_quotes = text.empty() || !std::ranges::all_of(text, is_plain);
  return needs_quotes ? "'" + std::string(text) + "'" : std::string(text);
}

}  // namespace ferry::detail
