#include "photo/imaging/survey.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <array>

#include "photo/imaging/formats/formats.hpp"

namespace photo {
namespace {

using namespace std::string_view_literals;

template <class Meaning>
struct Signature {
  std::size_t offset;
  std::string_view bytes;
  Meaning meaning;

  [[nodiscard]] bool is_in(std::string_view head) const {
    return offset < head.size() && head.substr(offset).starts_with(bytes);
  }
};

constexpr auto own_signatures = std::to_array<Signature<Format>>({
    {0, "\xff\xd8\xff", Format::jpeg},
    {0, "\x89PNG\r\n\x1a\n", Format::png},
    {8, "CR\x02\0"sv, Format::raw},
    {0, "II*\0"sv, Format::tiff},
    {0, "MM\0*"sv, Format::tiff},
    {8, "WEBPVP8", Format::webp},
    {4, "ftypavif", Format::heif},
    {4, "ftyphei", Format::heif},
    {4, "ftypmif", Format::heif},
    {4, "ftypcrx ", Format::raw},
    {0, "FUJIFILMCCD-RAW", Format::raw},
    {0, "IIRO", Format::raw},
    {0, "IIRS", Format::raw},
    {0, "MMOR", Format::raw},
    {0, "IIU\0"sv, Format::raw},
    {0, "\0MRM"sv, Format::raw},
    {6, "HEAPCCDR", Format::raw},
});

/// Pictures that are not supported, so that the message can say what they are.
constexpr auto foreign_signatures = std::to_array<Signature<const char*>>({
    {0, "GIF8", "GIF"},
    {4, "ftypavis", "an animated AVIF"},
    {4, "ftyphev", "a HEIC sequence"},
    {4, "ftypmsf1", "a HEIC sequence"},
    {4, "ftyp", "video"},
    {0, "FOVb", "Sigma's camera RAW"},
    {0, "II+\0"sv, "BigTIFF"},
    {0, "MM\0+"sv, "BigTIFF"},
    {4, "jP  ", "JPEG 2000"},
    {0, "\xff\x4f\xff\x51", "JPEG 2000"},
    {4, "JXL ", "JPEG XL"},
    {0, "\xff\x0a", "JPEG XL"},
    {0, "8BPS", "Photoshop's format"},
    {0, "gimp xcf", "GIMP's format"},
    {0, "v/1\x01", "OpenEXR"},
    {0, "%PDF", "PDF"},
});

Format recognise(const Source& source) {
  const auto head = source.bytes(0, std::min<std::uint64_t>(source.size(), signature_bytes));
  if (const auto format = format_of(head)) return *format;
  for (const auto& signature : foreign_signatures) {
    if (signature.is_in(head)) throw BadPhoto::unsupported(signature.meaning);
  }
  throw BadPhoto(
      "it is not an image of a known kind (use JPEG, HEIC, AVIF, camera RAW, PNG, TIFF, WebP or "
      "BMP)");
}

}  // namespace

const Codec& codec_of(Format format) {
  static constexpr std::array all{&jpeg_codec, &png_codec,  &tiff_codec, &webp_codec,
                                  &bmp_codec,  &heif_codec, &raw_codec};
  return *all.at(static_cast<std::size_t>(format));
}

std::optional<Format> format_of(std::string_view head) {
  for (const auto& signature : own_signatures) {
    if (signature.is_in(head)) return signature.meaning;
  }
  // Two letters could start any text, so look at the high bytes of the header's length too.
  const Signature<Format> bmp{15, "\0\0\0"sv, Format::bmp};
  return head.starts_with("BM") && bmp.is_in(head) ? std::optional(bmp.meaning) : std::nullopt;
}

Survey survey(const Source& source) {
  if (source.size() == 0) throw BadPhoto("the file is empty (copy it again)");
  if (source.size() > max_file_bytes) {
    throw BadPhoto(
        fmt::format("the file is too large: {} MiB, and the limit is {} MiB (save a smaller copy)",
                    ((source.size() - 1) >> 20) + 1, max_file_bytes >> 20));
  }
  const auto found = codec_of(recognise(source)).survey(source);
  if (found.pixels() == 0) throw BadPhoto::damaged("its header gives no width or height");
  if (found.pixels() > max_pixels || std::max(found.width, found.height) > max_side) {
    throw BadPhoto(
        fmt::format("the picture is too large: {} x {} pixels, and the limit is {} megapixels and "
                    "{} a side (scale it down)",
                    found.width, found.height, max_pixels / 1'000'000, max_side));
  }
  return found;
}

}  // namespace photo
