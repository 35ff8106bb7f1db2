#include "photo/imaging/survey.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <array>

#include "photo/imaging/formats/container.hpp"

namespace photo {
namespace {

using namespace std::string_view_literals;

struct Signature {
  std::size_t offset;
  std::string_view bytes;
  const char* kind;
};

/// Pictures that are not supported, so that the message can say what they are.
constexpr auto foreign_signatures = std::to_array<Signature>({
    {0, "GIF8", "GIF"},
    {4, "ftypcrx ", "camera RAW"},
    {4, "ftypavi", "AVIF"},
    {4, "ftyphe", "HEIC"},
    {4, "ftypmif1", "HEIC"},
    {4, "ftypmsf1", "HEIC"},
    {4, "ftyp", "video"},
    {0, "FUJIFILMCCD-RAW", "camera RAW"},
    {0, "IIRO", "camera RAW"},
    {0, "IIRS", "camera RAW"},
    {0, "MMOR", "camera RAW"},
    {0, "IIU\0"sv, "camera RAW"},
    {0, "FOVb", "camera RAW"},
    {0, "\0MRM"sv, "camera RAW"},
    {6, "HEAPCCDR", "camera RAW"},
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
  const auto head = source.bytes(0, std::min<std::uint64_t>(source.size(), 32));
  const auto has = [&](std::size_t offset, std::string_view bytes) {
    return offset < head.size() && head.compare(offset, bytes.size(), bytes) == 0;
  };
  if (has(0, "\xff\xd8\xff")) return Format::jpeg;
  if (has(0, "\x89PNG\r\n\x1a\n")) return Format::png;
  if (has(0, "II*\0"sv) || has(0, "MM\0*"sv)) return Format::tiff;
  if (has(0, "RIFF") && has(8, "WEBP")) return Format::webp;
  // Two letters could start any text, so look at the high bytes of the header's length too.
  if (has(0, "BM") && has(15, "\0\0\0"sv)) return Format::bmp;
  for (const auto& [offset, bytes, kind] : foreign_signatures) {
    if (has(offset, bytes)) throw BadPhoto::unsupported(kind);
  }
  throw BadPhoto("it is not an image of a known kind (use JPEG, PNG, TIFF, WebP or BMP)");
}

}  // namespace

const Container& container(Format format) {
  static constexpr std::array all{&jpeg_container, &png_container, &tiff_container, &webp_container,
                                  &bmp_container};
  return *all.at(static_cast<std::size_t>(format));
}

Survey survey(const Source& source) {
  if (source.size() == 0) throw BadPhoto("the file is empty (copy it again)");
  if (source.size() > max_file_bytes) {
    throw BadPhoto(
        fmt::format("the file is too large: {} MiB, and the limit is {} MiB (save a smaller copy)",
                    ((source.size() - 1) >> 20) + 1, max_file_bytes >> 20));
  }
  const auto found = container(recognise(source)).survey(source);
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
