#include <zlib.h>

#include <algorithm>

#include "photo/imaging/formats/container.hpp"

namespace photo {
namespace {

constexpr std::size_t signature_size = 8;
constexpr std::size_t header_end = 33;
constexpr std::size_t framing_size = 12;  // Length, type and checksum.

struct Chunk {
  std::string type;
  std::uint64_t start;
  std::uint32_t size;

  [[nodiscard]] std::uint64_t content() const { return start + 8; }
  [[nodiscard]] std::uint64_t end() const { return start + framing_size + size; }
  [[nodiscard]] bool is_any(std::initializer_list<std::string_view> types) const {
    return std::find(types.begin(), types.end(), type) != types.end();
  }
};

Chunk chunk_at(const Source& source, std::uint64_t at) {
  Chunk chunk{source.bytes(at + 4, 4), at, source.big(at, 4)};
  source.require(at, chunk.end() - at);
  return chunk;
}

template <class Visitor>
void each_chunk(std::string_view file, Visitor visit) {
  const Source source(file);
  for (auto chunk = chunk_at(source, signature_size);; chunk = chunk_at(source, chunk.end())) {
    visit(chunk, file.substr(chunk.content(), chunk.size));
    if (chunk.type == "IEND") return;
  }
}

std::string framed(std::string_view type, std::string_view content) {
  auto chunk = big_endian(content.size(), 4).append(type).append(content);
  const auto* checked = reinterpret_cast<const Bytef*>(chunk.data()) + 4;
  return chunk += big_endian(::crc32_z(0, checked, chunk.size() - 4), 4);
}

Survey survey_png(const Source& source) {
  auto chunk = chunk_at(source, signature_size);
  if (chunk.type != "IHDR" || chunk.end() != header_end) {
    throw BadPhoto::damaged("it has no PNG header");
  }
  const auto bits = std::clamp(source.big(24, 1), 1U, 16U);
  const auto colour_type = source.big(25, 1);
  Survey found{.format = Format::png,
               .width = source.big(16, 4),
               .height = source.big(20, 4),
               .alpha = (colour_type & 4) != 0};
  for (int parts = 0; !chunk.is_any({"IDAT", "IEND"}); chunk = chunk_at(source, chunk.end())) {
    if (++parts > max_header_parts) throw BadPhoto::damaged("its PNG chunks cannot be followed");
    if (chunk.type == "acTL" && source.big(chunk.content(), 4) > 1) {
      throw BadPhoto::unsupported("an animated PNG");
    }
    if (chunk.type != "tRNS") continue;
    found.alpha = true;
    if (colour_type == 0) {
      const auto widening = bits < 8 ? 255 / ((1U << bits) - 1) : 1;
      found.transparent_grey = source.big(chunk.content(), 2) * widening;
    }
  }
  return found;
}

/// Leaves only the chunks that hold pixels: libpng warns about many a harmless colour profile.
std::string prepare_png(std::string_view original) {
  std::string plain(original.substr(0, signature_size));
  each_chunk(original, [&](const Chunk& chunk, std::string_view content) {
    if (!chunk.is_any({"IHDR", "PLTE", "tRNS", "IDAT", "IEND"})) return;
    const auto whole = framed(chunk.type, content);
    if (whole != original.substr(chunk.start, whole.size())) {
      throw BadPhoto::damaged("a PNG checksum does not match");
    }
    plain += whole;
  });
  return plain;
}

/// Keeps the chunks that say how to show the samples, and text that exiv2 does not manage.
void finish_png(std::string& result, std::string_view original) {
  std::string kept;
  each_chunk(original, [&](const Chunk& chunk, std::string_view content) {
    const bool text = chunk.is_any({"tEXt", "zTXt", "iTXt"}) &&
                      !content.starts_with("Raw profile type") && !content.starts_with("XML:") &&
                      !content.starts_with("exif:");
    if (text || chunk.is_any({"gAMA", "cHRM", "sRGB", "cICP", "mDCV", "cLLI", "pHYs"})) {
      kept += original.substr(chunk.start, chunk.end() - chunk.start);
    }
  });
  result.insert(header_end, kept);
}

}  // namespace

const Container png_container{"PNG", ".png", survey_png, prepare_png, finish_png};

std::string png_chunk(std::string_view file, std::string_view type) {
  std::string_view found;
  each_chunk(file, [&](const Chunk& chunk, std::string_view content) {
    if (chunk.type == type && found.empty()) found = content;
  });
  return std::string(found);
}

void add_png_chunk(std::string& file, std::string_view type, std::string_view content) {
  file.insert(header_end, framed(type, content));
}

}  // namespace photo
