// The structure of each file format, as far as OpenCV and exiv2 need help with it.
#pragma once

#include <string>
#include <string_view>

#include "photo/imaging/survey.hpp"

namespace photo {

struct Container {
  const char* name;
  const char* extension;  ///< By which OpenCV picks its encoder.

  Survey (*survey)(const Source& source);

  /// Checks that the file is whole, which OpenCV does not, and returns it in a form that OpenCV
  /// decodes faithfully and without writing to stderr.
  std::string (*prepare)(std::string_view original);

  /// Adds to `result` what both libraries leave out.
  void (*finish)(std::string& result, std::string_view original);
};

extern const Container jpeg_container, png_container, tiff_container, webp_container, bmp_container;

const Container& container(Format format);

/// Bounds the parts that a survey walks through, each of which costs a read.
constexpr int max_header_parts = 100'000;

inline std::string little_endian(std::uint64_t value, std::size_t size) {
  std::string bytes;
  for (; bytes.size() < size; value >>= 8) bytes += static_cast<char>(value & 0xff);
  return bytes;
}

inline std::string big_endian(std::uint64_t value, std::size_t size) {
  const auto bytes = little_endian(value, size);
  return {bytes.rbegin(), bytes.rend()};
}

/// The content of the first chunk of a type, or nothing.
std::string png_chunk(std::string_view file, std::string_view type);
void add_png_chunk(std::string& file, std::string_view type, std::string_view content);

}  // namespace photo
