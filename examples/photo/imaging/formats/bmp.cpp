#include <cstdlib>

#include "photo/imaging/formats/container.hpp"

namespace photo {
namespace {

// Where the fields of the two headers are.
enum Field : std::uint8_t {
  file_size = 2,
  pixels_start = 10,
  header_size = 14,
  width = 18,
  height = 22,
  bits = 28,
  compression = 30,
  resolution = 38,
  masks = 54,
  alpha_mask = 66,
};

constexpr std::uint32_t basic_header = 40, alpha_header = 56, v4_header = 108;
constexpr std::uint32_t uncompressed = 0, bit_fields = 3;

Survey survey_bmp(const Source& source) {
  const auto header = source.little(header_size, 4);
  // OpenCV decodes both of these into the wrong picture without complaint.
  if (header < basic_header) throw BadPhoto::unsupported("an OS/2 BMP");
  const auto method = source.little(compression, 4);
  if (method != uncompressed && method != bit_fields)
    throw BadPhoto::unsupported("a compressed BMP");

  Survey found{.format = Format::bmp, .width = source.little(width, 4)};
  // A negative height means that the top row comes first.
  found.height = std::llabs(static_cast<std::int32_t>(source.little(height, 4)));
  if (method == bit_fields && source.little(bits, 2) == 32) {
    // OpenCV ignores the masks, and takes the bytes as blue, green, red and alpha.
    if (source.little(masks, 4) != 0xff0000 || source.little(masks + 8, 4) != 0xff) {
      throw BadPhoto::unsupported("a BMP with this order of channels");
    }
    found.alpha = header >= alpha_header && source.little(alpha_mask, 4) != 0;
  }
  return found;
}

std::string prepare_bmp(std::string_view original) {
  const Source source(original);
  const auto found = survey_bmp(source);
  const std::uint64_t depth = source.little(bits, 2);
  const auto row_size = (found.width * depth + 31) / 32 * 4;
  source.require(source.little(pixels_start, 4), row_size * found.height);
  std::string plain(original);
  // OpenCV looks for 16-bit masks after the header, though longer headers hold them inside.
  if (source.little(compression, 4) == bit_fields && depth == 16) {
    plain.replace(header_size, 4, little_endian(basic_header, 4));
  }
  return plain;
}

/// OpenCV writes alpha under the basic header, where readers take it for padding.
void declare_alpha(std::string& result) {
  std::string extension;
  for (const auto mask : {0xff0000U, 0xff00U, 0xffU, 0xff000000U}) {
    extension += little_endian(mask, 4);
  }
  extension += "BGRs";  // The colour space, as a little-endian number.
  extension.resize(v4_header - basic_header);
  result.insert(masks, extension);
  result.replace(file_size, 4, little_endian(result.size(), 4));
  result.replace(pixels_start, 4, little_endian(header_size + v4_header, 4));
  result.replace(header_size, 4, little_endian(v4_header, 4));
  result.replace(compression, 4, little_endian(bit_fields, 4));
}

void finish_bmp(std::string& result, std::string_view original) {
  result.replace(resolution, 8, Source(original).bytes(resolution, 8));
  if (Source(result).little(bits, 2) == 32) declare_alpha(result);
}

}  // namespace

const Container bmp_container{"BMP", ".bmp", survey_bmp, prepare_bmp, finish_bmp};

}  // namespace photo
