// Reading and writing the text of network protocols.
#pragma once

#include <chrono>
#include <cstdint>
#include <initializer_list>
#include <optional>
#include <string>
#include <string_view>

namespace ferry::detail {

/// Encodes all but RFC 3986's unreserved characters. Slashes stay too if `keeps_slashes`.
std::string percent_encoded(std::string_view text, bool keeps_slashes = true);
std::string percent_decoded(std::string_view text);

std::string to_base64(std::string_view bytes);

/// The text of a Range header or option. Empty for a whole file.
std::string range_text(std::uint64_t offset, std::uint64_t length);

/// `text` in UTC, by a format of strptime. The epoch if it does not fit.
std::chrono::system_clock::time_point time_from(const std::string& text, const char* format);

/// 32 hex digits that nobody can guess.
std::string random_word();

/// The digits at the start of `text`, if there are any.
std::optional<std::uint64_t> number_from(std::string_view text);

/// What follows the first `mark` in `text`. Empty if there is no such mark.
std::string_view after(std::string_view text, std::string_view mark);

/// With no spaces, tabs or line breaks at either end.
std::string trimmed(const std::string& text);

/// Whether `text`, in any case, contains one of `phrases`, which are in lower case.
bool mentions(std::string_view text, std::initializer_list<std::string_view> phrases);

/// A server's `message` without the names in `path`. Servers quote names in their errors, and a
/// file that is called "no space" must not make the store look full.
std::string without_names(std::string message, std::string_view path);

bool has_control_character(std::string_view text);
bool is_utf8(const std::string& text);

}  // namespace ferry::detail
