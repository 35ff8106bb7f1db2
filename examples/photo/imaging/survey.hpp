#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include "photo/imaging/source.hpp"

namespace photo {

constexpr std::uint64_t max_file_bytes = std::uint64_t{256} << 20;
constexpr std::uint64_t max_pixels = 100'000'000;
constexpr std::uint32_t max_side = 65'500;  ///< What libjpeg can write.

/// HEIC and AVIF are both `heif`.
enum class Format : std::uint8_t { jpeg, png, tiff, webp, bmp, heif, raw };

/// What a photo's header says.
struct Survey {
  Format format = Format::jpeg;
  std::uint32_t width = 0;
  std::uint32_t height = 0;
  bool alpha = false;

  [[nodiscard]] std::uint64_t pixels() const { return std::uint64_t{width} * height; }
  /// HEIC, AVIF and camera RAW become JPEG, or PNG if they have alpha. The others stay as they are.
  [[nodiscard]] Format result_format() const {
    if (format != Format::heif && format != Format::raw) return format;
    return alpha ? Format::png : Format::jpeg;
  }
};

/// How many bytes format_of() looks at.
constexpr std::size_t signature_bytes = 64;
/// The format that a file's first bytes announce, if it is one of ours. Most RAW files announce
/// TIFF.
std::optional<Format> format_of(std::string_view head);

/// Decodes nothing, and throws BadPhoto for what is unsupported or past the limits above.
Survey survey(const Source& source);

}  // namespace photo
