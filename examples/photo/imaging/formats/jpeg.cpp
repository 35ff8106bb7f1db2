#include "photo/imaging/formats/container.hpp"

namespace photo {
namespace {

enum Marker : std::uint8_t {
  progressive_frame = 0xc2,
  huffman_table = 0xc4,
  arithmetic_table = 0xcc,
  first_restart = 0xd0,
  start_of_image = 0xd8,
  end_of_image = 0xd9,
  start_of_scan = 0xda,
  first_application = 0xe0,
  adobe = 0xee,  // Says whether the channels are YCbCr, RGB or CMYK.
};

struct Segment {
  std::uint32_t marker;
  std::uint64_t start;
  std::uint64_t end;
};

bool starts_frame(std::uint32_t marker) {
  return marker >> 4 == 0xc && marker != huffman_table && marker != arithmetic_table;
}

/// Whether 0xff and this byte start a segment, rather than being data, filler or a restart.
bool starts_segment(std::uint8_t byte) {
  return byte > 1 && byte != 0xff && (byte < first_restart || byte > start_of_image);
}

/// Some cameras leave padding between segments, which decoders skip.
Segment next_segment(const Source& source, std::uint64_t at, int& parts) {
  for (; ++parts < max_header_parts; ++at) {
    const auto pair = source.big(at, 2);
    const std::uint8_t marker = pair & 0xff;
    if (pair >> 8 != 0xff || !starts_segment(marker)) continue;
    const std::uint64_t length = marker == end_of_image ? 0 : source.big(at + 2, 2);
    source.require(at + 2, length);
    return {marker, at, at + 2 + length};
  }
  throw BadPhoto::damaged("its JPEG segments cannot be followed");
}

Survey survey_jpeg(const Source& source) {
  int parts = 0;
  auto segment = next_segment(source, 2, parts);
  while (!starts_frame(segment.marker)) {
    if (segment.marker == start_of_scan || segment.marker == end_of_image) {
      throw BadPhoto::damaged("it has no JPEG frame header");
    }
    segment = next_segment(source, segment.end, parts);
  }
  // Bit 3 only chooses arithmetic coding.
  if ((segment.marker & ~8U) > progressive_frame) throw BadPhoto::unsupported("lossless JPEG");
  if (source.big(segment.start + 4, 1) != 8) throw BadPhoto::unsupported("12-bit JPEG");
  return {.format = Format::jpeg,
          .width = source.big(segment.start + 7, 2),
          .height = source.big(segment.start + 5, 2),
          .lossy = true};
}

std::size_t end_of_scan(std::string_view file, std::size_t at) {
  for (; (at = file.find('\xff', at)) < file.size() - 1; ++at) {
    if (starts_segment(file[at + 1])) return at;
  }
  throw BadPhoto::truncated();
}

/// Follows the segments, since a thumbnail or an appended video holds end markers of its own.
std::string prepare_jpeg(std::string_view original) {
  const Source source(original);
  std::string plain(original.substr(0, 2));
  int parts = 0;
  for (std::size_t at = 2;;) {
    const auto [marker, start, end] = next_segment(source, at, parts);
    at = marker == start_of_scan ? end_of_scan(original, end) : end;
    if (marker <= first_application || marker == adobe) plain += original.substr(start, at - start);
    if (marker == end_of_image) return plain;
  }
}

/// Keeps the resolution, which decides the size of a print.
void finish_jpeg(std::string& result, std::string_view original) {
  constexpr std::size_t name_at = 6, density_at = 13, density_size = 5;
  if (original.substr(name_at, 4) == "JFIF" && result.substr(name_at, 4) == "JFIF") {
    result.replace(density_at, density_size, Source(original).bytes(density_at, density_size));
  }
}

}  // namespace

const Container jpeg_container{"JPEG", ".jpg", survey_jpeg, prepare_jpeg, finish_jpeg};

}  // namespace photo
