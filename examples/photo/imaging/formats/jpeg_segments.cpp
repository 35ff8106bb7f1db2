#include "photo/imaging/formats/jpeg_segments.hpp"

#include <fmt/core.h>

#include <map>

#include "photo/imaging/bytes.hpp"
#include "photo/imaging/formats/formats.hpp"

namespace photo {
namespace {

using namespace std::string_view_literals;

enum Marker : std::uint8_t {
  progressive_frame = 0xc2,
  huffman_table = 0xc4,
  arithmetic_table = 0xcc,
  first_restart = 0xd0,
  start_of_image = 0xd8,
  end_of_image = 0xd9,
  start_of_scan = 0xda,
  app0 = 0xe0,
  app1 = 0xe1,
  app2 = 0xe2,
  app11 = 0xeb,
  app13 = 0xed,
  app14 = 0xee,  // Says whether the stored channels are YCbCr, RGB or CMYK.
  app15 = 0xef,
  comment = 0xfe,
};

// What a segment's content starts with.
constexpr auto jfif_mark = "JFIF\0"sv;
constexpr auto exif_mark = "Exif\0\0"sv;
constexpr auto xmp_mark = "http://ns.adobe.com/xap/1.0/\0"sv;
constexpr auto profile_mark = "ICC_PROFILE\0"sv;
constexpr auto photoshop_mark = "Photoshop 3.0\0"sv;

constexpr std::size_t most_content_bytes = 65'533;
/// Bounds a walk, in which each step may cost a read.
constexpr int most_steps = 100'000;
/// The number of Photoshop's resource that holds IPTC data, and the size of the header that it
/// gets.
constexpr std::uint32_t iptc_resource = 0x404;
constexpr std::size_t resource_header_bytes = 12;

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
Segment next_segment(const Source& source, std::uint64_t at, int& steps) {
  for (; ++steps < most_steps; ++at) {
    const auto pair = source.big(at, 2);
    const std::uint8_t marker = pair & 0xff;
    if (pair >> 8 != 0xff || !starts_segment(marker)) continue;
    const std::uint64_t length = marker == end_of_image ? 0 : source.big(at + 2, 2);
    source.require(at + 2, length);
    return {marker, at, at + 2 + length};
  }
  throw BadPhoto::damaged("its JPEG segments cannot be followed");
}

std::size_t end_of_scan(std::string_view file, std::size_t at) {
  for (; (at = file.find('\xff', at)) < file.size() - 1; ++at) {
    if (starts_segment(file[at + 1])) return at;
  }
  return file.size();
}

std::string segment_of(std::uint8_t marker, std::string_view mark, std::string_view content = {}) {
  return big_endian(0xff00 | marker, 2) +
         big_endian(mark.size() + content.size() + 2, 2).append(mark).append(content);
}

/// Sorts the segments that do not describe the stored pixels into a Metadata.
class MetadataReader {
 public:
  explicit MetadataReader(Metadata& metadata) : metadata_(metadata) {}

  void take(std::uint8_t marker, std::string_view content) {
    const auto is = [&](Marker wanted, std::string_view mark) {
      return marker == wanted && content.starts_with(mark);
    };
    if (is(app0, jfif_mark)) return take_jfif(content);
    if (is(app1, exif_mark))
      return take_once(metadata_.exif, content.substr(exif_mark.size()), "EXIF");
    if (is(app1, xmp_mark)) return take_once(metadata_.xmp, content.substr(xmp_mark.size()), "XMP");
    if (is(app2, profile_mark) && content.size() > profile_mark.size() + 2) {
      const std::uint8_t number = content[profile_mark.size()];
      profile_[number] = content.substr(profile_mark.size() + 2);
    } else if (is(app13, photoshop_mark)) {
      resources_ += content.substr(photoshop_mark.size());
    } else if (is(app0, "JFXX") || is(app2, "FPXR")) {
      metadata_.drop("the thumbnail");
    } else if (is(app1, "http://ns.adobe.com/xmp/extension/")) {
      metadata_.drop("the extended XMP");
    } else if (is(app2, "MPF\0"sv)) {
      metadata_.drop("the extra pictures, such as a preview, a depth map or an HDR gain map");
      has_extra_pictures_ = true;
    } else if (is(app2, "urn:iso:std:iso:ts:21496")) {
      metadata_.drop("the HDR gain map");
    } else if (is(app11, "JP")) {
      metadata_.drop("the content credentials");
    } else if (!is(app14, "Adobe")) {
      metadata_.extras.push_back({"segment", segment_of(marker, content)});
    }
  }

  void finish(std::string_view trailer) {
    for (const auto& [number, piece] : profile_) metadata_.colour_profile += piece;
    take_resources();
    if (trailer.find("ftyp") != std::string_view::npos) {
      metadata_.drop("the motion photo's video");
    } else if (!has_extra_pictures_ &&
               trailer.find_first_not_of("\0\xff"sv) != std::string_view::npos) {
      metadata_.drop(fmt::format("the {} bytes after the picture", trailer.size()));
    }
  }

 private:
  /// Keeps the resolution, which decides the size of a print.
  void take_jfif(std::string_view content) {
    constexpr std::size_t thumbnail_at = 12;
    if (content.size() < thumbnail_at) return;
    if (content.size() > thumbnail_at + 2) metadata_.drop("the thumbnail");
    metadata_.extras.push_back(
        {"JFIF", segment_of(app0, content.substr(0, thumbnail_at), "\0\0"sv)});
  }

  void take_once(std::string& kept, std::string_view content, const std::string& name) {
    if (kept.empty())
      kept = content;
    else if (kept != content)
      metadata_.drop("a second block of " + name + " data");
  }

  /// Each has "8BIM", a number, a name and its data, and the last two are padded to an even size.
  void take_resources() try {
    constexpr std::uint32_t resolution = 0x3ed, iptc_digest = 0x425;
    const Source source(resources_);
    for (std::uint64_t at = 0; at + resource_header_bytes <= source.size();) {
      const auto number = source.big(at + 4, 2);
      const auto size_at = at + 6 + (source.big(at + 6, 1) + 2ULL) / 2 * 2;
      const auto data = source.bytes(size_at + 4, source.big(size_at, 4));
      if (number == iptc_resource)
        metadata_.iptc += data;
      else if (number != resolution && number != iptc_digest)
        metadata_.drop("Photoshop's previews and paths");
      at = size_at + 4 + data.size() + data.size() % 2;
    }
  } catch (const BadPhoto&) {
    metadata_.drop("Photoshop's data, which is damaged");
  }

  Metadata& metadata_;
  std::map<int, std::string> profile_;  ///< Its pieces, by their numbers.
  std::string resources_;
  bool has_extra_pictures_ = false;
};

}  // namespace

Survey survey_jpeg(const Source& source) {
  int steps = 0;
  auto segment = next_segment(source, 2, steps);
  while (!starts_frame(segment.marker)) {
    if (segment.marker == start_of_scan || segment.marker == end_of_image) {
      throw BadPhoto::damaged("it has no JPEG frame header");
    }
    segment = next_segment(source, segment.end, steps);
  }
  // Bit 3 only chooses arithmetic coding.
  if ((segment.marker & ~8U) > progressive_frame) throw BadPhoto::unsupported("lossless JPEG");
  if (source.big(segment.start + 4, 1) != 8) throw BadPhoto::unsupported("12-bit JPEG");
  return {.format = Format::jpeg,
          .width = source.big(segment.start + 7, 2),
          .height = source.big(segment.start + 5, 2)};
}

// It follows the segments, since a thumbnail or an appended video holds end markers of its own.
bool read_jpeg_segments(std::string_view file, Metadata& metadata) {
  const Source source(file);
  MetadataReader reader(metadata);
  bool has_pixels = false;
  int steps = 0;
  try {
    for (std::size_t at = 2;;) {
      const auto [marker, start, end] = next_segment(source, at, steps);
      if (marker == end_of_image) {
        reader.finish(file.substr(end));
        return true;
      }
      // What looks like metadata after the pixels is mostly a camera's trailer.
      const bool is_metadata = (marker >= app0 && marker <= app15) || marker == comment;
      if (is_metadata && !has_pixels && end >= start + 4)
        reader.take(marker, file.substr(start + 4, end - start - 4));
      has_pixels |= marker == start_of_scan;
      at = marker == start_of_scan ? end_of_scan(file, end) : end;
    }
  } catch (const BadPhoto&) {
    if (!has_pixels) throw;
  }
  reader.finish({});
  return false;
}

void fit_into_jpeg(Metadata& metadata) {
  if (xmp_mark.size() + metadata.xmp.size() > most_content_bytes) {
    metadata.xmp.clear();
    metadata.drop("the XMP data, which is too large for a JPEG");
  }
  if (photoshop_mark.size() + resource_header_bytes + metadata.iptc.size() >= most_content_bytes) {
    metadata.iptc.clear();
    metadata.drop("the IPTC data, which is too large for a JPEG");
  }
}

std::string jpeg_segments_of(const Metadata& metadata) {
  // Version 1.01, with square pixels of no stated size and no thumbnail.
  auto first = metadata.exif.empty() ? segment_of(app0, jfif_mark, "\1\1\0\0\1\0\1\0\0"sv) : "";
  std::string segments;
  if (!metadata.exif.empty()) segments += segment_of(app1, exif_mark, metadata.exif);
  if (!metadata.xmp.empty()) segments += segment_of(app1, xmp_mark, metadata.xmp);

  constexpr std::size_t piece_bytes = most_content_bytes - profile_mark.size() - 2;
  const auto& profile = metadata.colour_profile;
  const auto pieces = (profile.size() + piece_bytes - 1) / piece_bytes;
  for (std::size_t index = 0; index < pieces; ++index) {
    segments += segment_of(app2, profile_mark,
                           big_endian(index + 1, 1) + big_endian(pieces, 1) +
                               profile.substr(index * piece_bytes, piece_bytes));
  }
  if (const auto& iptc = metadata.iptc; !iptc.empty()) {
    segments += segment_of(app13, photoshop_mark,
                           "8BIM" + big_endian(iptc_resource, 2) + big_endian(iptc.size(), 6) +
                               iptc + std::string(iptc.size() % 2, '\0'));
  }
  for (const auto& [name, bytes] : metadata.extras)
    name == "JFIF" ? first = bytes : segments += bytes;
  return first + segments;
}

}  // namespace photo
