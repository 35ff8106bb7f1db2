#include "photo/imaging/formats/container.hpp"

namespace photo {
namespace {

constexpr std::uint32_t animation_flag = 0x02, alpha_flag = 0x10;

// Places in a file that starts with the extended header, VP8X.
constexpr std::size_t first_chunk = 12, flags_at = 20, canvas_at = 24, second_chunk = 30;

Survey survey_webp(const Source& source) {
  source.require(8, source.little(4, 4));
  Survey found{.format = Format::webp};
  std::uint64_t at = first_chunk;
  for (int parts = 0; parts < max_header_parts; ++parts) {
    const auto type = source.bytes(at, 4);
    const std::uint64_t size = source.little(at + 4, 4);
    const auto content = at + 8;
    if (type == "VP8X" && (source.little(content, 1) & animation_flag) != 0) {
      throw BadPhoto::unsupported("an animated WebP");
    }
    if (type == "ALPH") found.alpha = true;
    if (type == "VP8 ") {
      found.width = source.little(content + 6, 2) & 0x3fff;
      found.height = source.little(content + 8, 2) & 0x3fff;
      found.lossy = true;
      return found;
    }
    if (type == "VP8L") {
      const auto fields = source.little(content + 1, 4);
      found.width = (fields & 0x3fff) + 1;
      found.height = (fields >> 14 & 0x3fff) + 1;
      found.alpha = (fields >> 28 & 1) != 0;
      return found;
    }
    at = content + size + size % 2;
  }
  throw BadPhoto::damaged("its WebP chunks cannot be followed");
}

/// Tools that add metadata write the extended header, and can get its alpha flag or size wrong.
void correct_extended_header(std::string& file) {
  if (file.compare(first_chunk, 4, "VP8X") != 0) return;
  const auto found = survey_webp(Source(file));
  if (found.alpha) file[flags_at] |= alpha_flag;
  file.replace(canvas_at, 6,
               little_endian(found.width - 1, 3) + little_endian(found.height - 1, 3));
}

std::string prepare_webp(std::string_view original) {
  std::string plain(original);
  correct_extended_header(plain);
  return plain;
}

void finish_webp(std::string& result, std::string_view /*original*/) {
  // When exiv2 0.27 adds the extended header, it gives the colour profile that name too.
  if (result.compare(second_chunk, 4, "VP8X") == 0) result.replace(second_chunk, 4, "ICCP");
  correct_extended_header(result);
}

}  // namespace

const Container webp_container{"WebP", ".webp", survey_webp, prepare_webp, finish_webp};

}  // namespace photo
