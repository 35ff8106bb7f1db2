// JSON holds only UTF-8, and a file's name may be any bytes.
#pragma once

#include <fmt/core.h>

#include <charconv>
#include <string>

namespace ferry::detail {

/// With '%' and every byte outside printable ASCII as %XX.
inline std::string escape_bytes(std::string_view bytes) {
  std::string text;
  for (const char each : bytes) {
    const auto byte = static_cast<unsigned char>(each);
    if (byte < ' ' || byte > '~' || byte == '%') {
      text += fmt::format("%{:02X}", byte);
    } else {
      text += each;
    }
  }
  return text;
}

inline std::string unescape_bytes(const std::string& text) {
  std::string bytes;
  for (std::size_t i = 0; i < text.size(); ++i) {
    auto byte = static_cast<unsigned char>(text[i]);
    if (byte == '%' && i + 2 < text.size()) {
      std::from_chars(&text[i + 1], &text[i + 3], byte, 16);
      i += 2;
    }
    bytes += static_cast<char>(byte);
  }
  return bytes;
}

}  // namespace ferry::detail
