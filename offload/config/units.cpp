#include "offload/config/units.hpp"

#include <fmt/core.h>

#include <cctype>
#include <charconv>
#include <cmath>
#include <map>
#include <memory>
#include <optional>

namespace ferry::detail {
namespace {

using Units = std::map<std::string, double>;

/// In the unit that counts 1, from `least` to `most`.
std::optional<double> parse(std::string_view text, const Units& units, double least, double most) {
  while (text.starts_with(' ')) text.remove_prefix(1);
  double number = 0;
  const auto* begin = std::to_address(text.begin());
  const auto* end = begin + text.size();
  const auto parsed = std::from_chars(begin, end, number, std::chars_format::fixed);
  std::string unit;
  for (const char each : std::string_view(parsed.ptr, end)) {
    if (each != ' ') unit += static_cast<char>(std::tolower(static_cast<unsigned char>(each)));
  }
  const auto found = units.find(unit);
  if (parsed.ec != std::errc() || found == units.end()) return std::nullopt;
  number *= found->second;
  return number >= least && number <= most ? std::optional(std::round(number)) : std::nullopt;
}

}  // namespace

Result<std::chrono::milliseconds> parse_duration(std::string_view text) {
  auto time = parse_duration_or_zero(text);
  if (!time || time->count() > 0) return time;
  return fail(Errc::invalid_argument,
              fmt::format("\"{}\" is too short (give a time above zero, such as 30s)", text));
}

Result<std::chrono::milliseconds> parse_duration_or_zero(std::string_view text) {
  static const Units units{{"ms", 1},       {"", 1e3},        {"s", 1e3},     {"sec", 1e3},
                           {"second", 1e3}, {"seconds", 1e3}, {"m", 6e4},     {"min", 6e4},
                           {"minute", 6e4}, {"minutes", 6e4}, {"h", 36e5},    {"hour", 36e5},
                           {"hours", 36e5}, {"d", 864e5},     {"day", 864e5}, {"days", 864e5}};
  if (const auto count = parse(text, units, 0, 1e12)) {
    return std::chrono::milliseconds(static_cast<std::int64_t>(*count));
  }
  return fail(Errc::invalid_argument,
              fmt::format("\"{}\" is not a length of time (write it as 30s, 10min or 2h)", text));
}

Result<std::size_t> parse_size(std::string_view text) {
  static const Units units{{"", 1},         {"b", 1},       {"kb", 1e3},     {"k", 0x1p10},
                           {"kib", 0x1p10}, {"mb", 1e6},    {"m", 0x1p20},   {"mib", 0x1p20},
                           {"gb", 1e9},     {"g", 0x1p30},  {"gib", 0x1p30}, {"tb", 1e12},
                           {"t", 0x1p40},   {"tib", 0x1p40}};
  if (const auto count = parse(text, units, 1, static_cast<double>(SIZE_MAX) / 2)) {
    return static_cast<std::size_t>(*count);
  }
  return fail(Errc::invalid_argument,
              fmt::format("\"{}\" is not a size (write it as 64MiB or 2GB)", text));
}

std::string format_size(std::uint64_t bytes) {
  if (bytes < 1024) return fmt::format("{} B", bytes);
  auto size = static_cast<double>(bytes) / 1024;
  std::string_view prefixes = "KMGTPE";
  while (size >= 1024) {
    size /= 1024;
    prefixes.remove_prefix(1);
  }
  return fmt::format("{:.1f} {}iB", size, prefixes.front());
}

}  // namespace ferry::detail
