// Makes text from files, peers and servers safe to show in a terminal or a log.
#pragma once

#include <array>
#include <cstddef>
#include <string>
#include <string_view>

namespace ferry {
namespace detail {

/// The first character of a text, or its first byte if that starts no valid UTF-8 character.
struct Character {
  std::string_view bytes;
  bool is_valid = false;
  /// False for what a terminal or a log viewer would act on: the C0 and C1 controls, Unicode's line
  /// and paragraph separators, and the marks that reorder the text after them.
  bool is_printable = false;
};

/// `text` must not be empty.
constexpr Character first_character(std::string_view text) {
  const Character invalid{{text.begin(), text.begin() + 1}, false, false};
  const auto lead = static_cast<unsigned char>(text.front());
  if (lead < 0x80) return {invalid.bytes, true, lead >= ' ' && lead != 0x7f};
  const std::size_t size = lead >= 0xf0 ? 4 : lead >= 0xe0 ? 3 : 2;
  if (lead < 0xc0 || lead >= 0xf8 || text.size() < size) return invalid;
  char32_t code = lead & (0x7fU >> size);
  for (std::size_t at = 1; at < size; ++at) {
    const auto byte = static_cast<unsigned char>(text[at]);
    if ((byte & 0xc0U) != 0x80) return invalid;
    code = code << 6U | (byte & 0x3fU);
  }
  const auto is_in = [code](char32_t first, char32_t last) {
    return code >= first && code <= last;
  };
  const char32_t least = size == 2 ? 0x80 : size == 3 ? 0x800 : 0x10000;
  if (!is_in(least, 0x10ffff) || is_in(0xd800, 0xdfff)) return invalid;
  return {{text.begin(), text.begin() + size},
          true,
          code >= 0xa0 && !is_in(0x2028, 0x202e) && !is_in(0x2066, 0x2069)};
}

template <class Visit>
constexpr void for_each_character(std::string_view text, const Visit& visit) {
  while (!text.empty()) {
    const auto character = first_character(text);
    visit(character);
    text.remove_prefix(character.bytes.size());
  }
}

/// Gives `output` the pieces of printable(text). It allocates nothing.
template <class Output>
constexpr void write_printable(std::string_view text, const Output& output) {
  for_each_character(text, [&](const Character& character) {
    if (character.is_printable) return output(character.bytes);
    for (const unsigned char byte : character.bytes) {
      constexpr std::string_view digits = "0123456789abcdef";
      const std::array hex{'\\', 'x', digits[byte >> 4U], digits[byte & 0xfU]};
      output(byte == '\n'   ? "\\n"
             : byte == '\r' ? "\\r"
             : byte == '\t' ? "\\t"
                            : std::string_view(hex.data(), hex.size()));
    }
  });
}

}  // namespace detail

/// `text` as one line of valid UTF-8 that cannot drive a terminal. Control characters and bytes
/// that are not UTF-8 become \n, \r, \t or \xNN, and all else stays. Use it for names and for
/// Error::what(), which may hold what a file, a peer or a server chose.
inline std::string printable(std::string_view text) {
  std::string shown;
  shown.reserve(text.size());
  detail::write_printable(text, [&](std::string_view piece) { shown += piece; });
  return shown;
}

}  // namespace ferry
