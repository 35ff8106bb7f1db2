#pragma once

#include <cstdint>
#include <optional>

#include "photo/imaging/source.hpp"

namespace photo {

constexpr std::uint64_t max_file_bytes = std::uint64_t{256} << 20;
constexpr std::uint64_t max_pixels = 100'000'000;
constexpr std::uint32_t max_side = 65'500;  ///< What libjpeg can write.

enum class Format : std::uint8_t { jpeg, png, tiff, webp, bmp };

/// What a photo's header says.
struct Survey {
  Format format = Format::jpeg;
  std::uint32_t width = 0;
  std::uint32_t height = 0;
  bool lossy = false;
  bool alpha = false;
  bool premultiplied = false;  ///< The colours are stored already multiplied by alpha.
  std::optional<std::uint32_t> transparent_grey;  ///< A decoded value that stands for alpha 0.

  [[nodiscard]] std::uint64_t pixels() const { return std::uint64_t{width} * height; }
};

/// Reads only the header, and throws BadPhoto for what is unsupported or past the limits above.
Survey survey(const Source& source);

}  // namespace photo
