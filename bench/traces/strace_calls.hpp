// The syntax of `strace -f -ttt -y`. What the calls mean is in strace.cpp.
#pragma once

#include <chrono>
#include <map>
#include <string>
#include <vector>

#include "bench/traces/scanning.hpp"

namespace ferry::bench {

/// A system call that succeeded.
struct Call {
  std::uint64_t thread = 0;
  std::chrono::microseconds time{0};
  std::string name;
  std::vector<std::string> arguments;
  std::string result;

  [[nodiscard]] std::string_view argument(std::size_t index) const {
    return index < arguments.size() ? std::string_view(arguments[index]) : "";
  }
  /// Whether an argument from `first` on holds `word`.
  [[nodiscard]] bool mentions(std::string_view word, std::size_t first = 0) const {
    for (auto index = first; index < arguments.size(); ++index) {
      if (arguments[index].find(word) != std::string::npos) return true;
    }
    return false;
  }
  [[nodiscard]] bool starts_thread() const {
    return name.starts_with("clone") || name.ends_with("fork");
  }
};

/// 3 for `3</a/b>`, 4096 for `0x1000`, and 0 for what is no number.
inline std::uint64_t number_in(std::string_view text) {
  if (text.starts_with("0x")) return whole_number(text.substr(2), 16).value_or(0);
  return whole_number(text.substr(0, text.find_first_not_of("0123456789"))).value_or(0);
}

/// `/a/b` for `3</a/b>` and for `"/a/b"`. Escapes stay as strace wrote them.
inline std::string path_in(std::string_view text) {
  const bool quoted = text.starts_with('"');
  const auto open = quoted ? 0 : text.find('<');
  const auto close = text.rfind(quoted ? '"' : '>');
  if (open == text.npos || close == text.npos || close <= open) return {};
  return std::string(text.substr(open + 1, close - open - 1));
}

/// Takes all up to the closing parenthesis. Strings, paths and structures can hold commas.
inline std::vector<std::string> take_arguments(std::string_view& text) {
  std::vector<std::string> arguments(1);
  char closing_quote = 0;
  int depth = 0;
  for (bool escaped = false; !text.empty();) {
    const char letter = text.front();
    text.remove_prefix(1);
    if (closing_quote != 0) {
      if (!escaped && letter == closing_quote) closing_quote = 0;
      escaped = !escaped && letter == '\\';
    } else if (letter == '"' || (letter == '<' && text.starts_with('/'))) {
      closing_quote = letter == '"' ? '"' : '>';
    } else if (letter == '(' || letter == '[' || letter == '{') {
      ++depth;
    } else if (letter == ')' || letter == ']' || letter == '}') {
      if (--depth < 0) break;
    } else if (letter == ',' && depth == 0) {
      arguments.emplace_back();
      skip_spaces(text);
      continue;
    }
    arguments.back() += letter;
  }
  return arguments;
}

/// Returns false for a call that failed or never returned, and for what is no call.
inline bool parse_call(std::string_view text, Call& call) {
  call.name = take_until(text, '(');
  call.arguments = take_arguments(text);
  if (take_word(text) != "=" || text.starts_with('-') || text.starts_with('?')) return false;
  call.result = text;
  return true;
}

/// In the order in which they returned, which puts a read after the write that it saw. A fork
/// stays where it began, since its child's calls may be logged before its return.
inline std::vector<Call> parse_calls(std::string_view log) {
  constexpr std::string_view unfinished = " <unfinished ...>";
  struct Begun {
    std::string text;
    std::size_t place = 0;
  };
  std::map<std::uint64_t, Begun> begun;
  std::map<std::size_t, Call> by_place;
  for (std::size_t line_number = 0; !log.empty(); ++line_number) {
    auto line = take_until(log, '\n');
    const auto thread = whole_number(take_word(line));
    auto stamp = take_word(line);
    const auto seconds = whole_number(take_until(stamp, '.'));
    const auto fraction = whole_number(stamp);
    if (!thread || !seconds || !fraction) continue;

    if (line.ends_with(unfinished)) {
      line.remove_suffix(unfinished.size());
      begun[*thread] = {std::string(line), line_number};
      continue;
    }
    Begun start{{}, line_number};
    if (line.starts_with("<... ")) {
      start = std::move(begun[*thread]);
      take_until(line, '>');
    }
    Call call{*thread, std::chrono::seconds(*seconds) + std::chrono::microseconds(*fraction)};
    if (!parse_call(start.text.append(line), call)) continue;
    const auto place = call.starts_thread() ? start.place : line_number;
    by_place.emplace(place, std::move(call));
  }
  std::vector<Call> calls;
  calls.reserve(by_place.size());
  for (auto& [place, call] : by_place) calls.push_back(std::move(call));
  return calls;
}

}  // namespace ferry::bench
