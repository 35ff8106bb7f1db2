#include "persistence/objects/clients/text.hpp"

#include <fmt/core.h>
#include <sodium.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <ctime>
#include <nlohmann/json.hpp>

#include "ferry/object_store.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {

std::string percent_encoded(std::string_view text, bool keeps_slashes) {
  std::string encoded;
  for (const unsigned char each : text) {
    const bool is_plain = (each < 0x80 && std::isalnum(each) != 0) || each == '-' || each == '.' ||
                          each == '_' || each == '~' || (each == '/' && keeps_slashes);
    encoded += is_plain ? std::string(1, static_cast<char>(each)) : fmt::format("%{:02X}", each);
  }
  return encoded;
}

std::string percent_decoded(std::string_view text) {
  std::string decoded;
  for (std::size_t at = 0; at < text.size(); ++at) {
    unsigned char byte = 0;
    const char* digits = text.data() + at + 1;
    const bool is_escape = text[at] == '%' && at + 2 < text.size() &&
                           std::from_chars(digits, digits + 2, byte, 16).ptr == digits + 2;
    decoded += is_escape ? static_cast<char>(byte) : text[at];
    if (is_escape) at += 2;
  }
  return decoded;
}

std::string range_text(std::uint64_t offset, std::uint64_t length) {
  if (length != ObjectStore::to_end) return fmt::format("{}-{}", offset, offset + length - 1);
  return offset == 0 ? "" : fmt::format("{}-", offset);
}

std::chrono::system_clock::time_point time_from(const std::string& text, const char* format) {
  static auto* const plain = ::newlocale(LC_TIME_MASK, "C", nullptr);
  std::tm fields{};
  const bool fits = ::strptime_l(text.c_str(), format, &fields, plain) != nullptr;
  if (!fits || fields.tm_year < 70 || fields.tm_year > 300) return {};
  const auto east = fields.tm_gmtoff;
  return std::chrono::system_clock::from_time_t(::timegm(&fields) - east);
}

std::string random_word() {
  std::array<std::uint64_t, 2> bits{};
  ::randombytes_buf(bits.data(), sizeof bits);
  return fmt::format("{:016x}{:016x}", bits[0], bits[1]);
}

std::optional<std::uint64_t> number_from(std::string_view text) {
  std::uint64_t number = 0;
  const auto parsed = std::from_chars(text.data(), text.data() + text.size(), number);
  return parsed.ec == std::errc() ? std::optional(number) : std::nullopt;
}

std::string to_base64(std::string_view bytes) {
  constexpr int alphabet = sodium_base64_VARIANT_ORIGINAL;
  std::string text(::sodium_base64_encoded_len(bytes.size(), alphabet), '\0');
  ::sodium_bin2base64(text.data(), text.size(),
                      reinterpret_cast<const unsigned char*>(bytes.data()), bytes.size(), alphabet);
  text.pop_back();
  return text;
}

std::string_view after(std::string_view text, std::string_view mark) {
  const auto at = text.find(mark);
  return at == std::string_view::npos ? "" : text.substr(at + mark.size());
}

std::string trimmed(const std::string& text) {
  constexpr const char* blanks = " \t\r\n";
  const auto start = text.find_first_not_of(blanks);
  if (start == std::string::npos) return {};
  return text.substr(start, text.find_last_not_of(blanks) + 1 - start);
}

bool mentions(std::string_view text, std::initializer_list<std::string_view> phrases) {
  return std::ranges::any_of(phrases, [lower = lower_case(std::string(text))](auto phrase) {
    return lower.find(phrase) != std::string::npos;
  });
}

std::string without_names(std::string message, std::string_view path) {
  // A quoted name follows a slash or a quote, or it starts a clause and ends at a colon.
  for (auto rest = without_slash(std::string(path)); !rest.empty(); rest = parent_of(rest)) {
    const auto name = leaf_of(rest);
    for (const auto& quoted : {"/" + name, "\"" + name, "'" + name, " " + name + ":", name + "/"}) {
      for (auto at = message.find(quoted); at != std::string::npos; at = message.find(quoted, at)) {
        message.replace(at, quoted.size(), 1, '/');
      }
    }
  }
  return message;
}

bool has_control_character(std::string_view text) {
  return std::ranges::any_of(text, [](unsigned char each) { return each < ' ' || each == 0x7f; });
}

bool is_utf8(const std::string& text) try {
  return !nlohmann::json(text).dump().empty();
} catch (const nlohmann::json::type_error&) {
  return false;
}

}  // namespace ferry::detail
