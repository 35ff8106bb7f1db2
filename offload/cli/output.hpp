// All that the ferry command prints goes through here, because names and messages come from disks,
// peers and servers, and must not be able to forge a line or drive the terminal.
#pragma once

#include <fmt/core.h>

#include <string>
#include <string_view>

#include "persistence/base/shell_word.hpp"

namespace ferry::cli {

/// Prints exactly one line on standard output, whatever the arguments hold.
template <class... Arguments>
void say(fmt::format_string<Arguments...> format, Arguments&&... arguments) {
  fmt::print("{}\n", printable(fmt::format(format, std::forward<Arguments>(arguments)...)));
}

/// Prints exactly one line on standard error. It cannot fail, as there is nowhere left to say so.
inline void complain(std::string_view message) {
  std::fputs(("ferry: " + printable(message) + '\n').c_str(), stderr);
}

/// A file's name for a line of its own: exact if it is ordinary, and otherwise in $'...' quotes. So
/// is one that starts like those quotes, and thus no two names look the same.
///
/// For a program that reads a pipe, a name in an 8-bit encoding such as Latin-1 is ordinary too, if
/// it has none of that encoding's controls.
inline std::string listed_name(std::string_view name, bool is_for_terminal) {
  bool is_ordinary = !name.starts_with("$'");
  detail::for_each_character(name, [&](const detail::Character& each) {
    const bool is_letter = !each.is_valid && static_cast<unsigned char>(each.bytes[0]) >= 0xa0;
    is_ordinary = is_ordinary && (each.is_printable || (is_letter && !is_for_terminal));
  });
  return is_ordinary ? std::string(name) : detail::dollar_quoted(name);
}

}  // namespace ferry::cli
