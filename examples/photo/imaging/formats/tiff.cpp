#include <algorithm>

#include "photo/imaging/formats/tiff_directory.hpp"

namespace photo {
namespace {

enum Tag : std::uint16_t {
  subfile_type = 254,
  width = 256,
  height = 257,
  bits_per_sample = 258,
  photometric = 262,
  strip_offsets = 273,
  orientation = 274,
  samples_per_pixel = 277,
  strip_sizes = 279,
  x_resolution = 282,
  y_resolution = 283,
  planar = 284,
  resolution_unit = 296,
  white_point = 318,
  chromaticities = 319,
  tile_offsets = 324,
  tile_sizes = 325,
  subdirectories = 330,
  extra_samples = 338,
  sample_format = 339,
  dng_version = 50706,
};

enum Colours : std::uint16_t {
  inverted_grey = 0,
  grey = 1,
  rgb = 2,
  palette = 3,
  cmyk = 5,
  ycbcr = 6,
  sensor_mosaic = 32803,
  sensor_linear = 34892,
};

constexpr std::uint32_t premultiplied_alpha = 1, straight_alpha = 2;
constexpr std::size_t max_previews = 16;

bool is_preview(const TiffDirectory& picture) { return (picture.number(subfile_type, 0) & 1) != 0; }

bool is_sensor_data(const TiffDirectory& picture) {
  const auto colours = picture.number(photometric, rgb);
  return colours == sensor_mosaic || colours == sensor_linear;
}

/// Most RAW files are TIFFs whose first picture is a preview, which OpenCV would gladly decode.
bool is_raw(const Source& source, const TiffDirectory& first) {
  if (source.bytes(8, 3) == "CR\x02" || first.has(dng_version)) return true;
  if (is_preview(first) || is_sensor_data(first)) return true;
  return std::ranges::any_of(first.numbers(subdirectories, max_previews), [&](auto start) {
    const TiffDirectory picture(source, start);
    return is_sensor_data(picture) || !is_preview(picture);
  });
}

void refuse_more_pages(const Source& source, TiffDirectory picture) {
  for (std::size_t count = 0; picture.next() != 0; ++count) {
    picture = TiffDirectory(source, picture.next());
    // An EXIF thumbnail has no width.
    if (count == max_previews || (picture.has(width) && !is_preview(picture))) {
      throw BadPhoto::unsupported("a multi-page TIFF");
    }
  }
}

/// OpenCV decodes other layouts without complaint, but into the wrong picture.
void refuse_odd_samples(const TiffDirectory& picture) {
  const auto bits = picture.number(bits_per_sample, 1);
  const auto colours = picture.number(photometric, rgb);
  const auto samples = picture.number(samples_per_pixel, 1);
  const auto refuse = [](const std::string& what) {
    throw BadPhoto::unsupported("a TIFF with " + what);
  };
  if (picture.number(sample_format, 1) != 1) refuse("floating-point or signed samples");
  if (bits != 8 && bits != 16 && (bits != 1 || colours > grey)) {
    refuse(std::to_string(bits) + "-bit samples");
  }
  if (colours > palette && colours != cmyk && colours != ycbcr) refuse("Lab or similar colours");
  if (bits == 16 && colours != grey && colours != rgb) refuse("16-bit colours other than RGB");
  if (bits == 16 && samples > 1 && picture.number(planar, 1) != 1) refuse("separate 16-bit planes");
  const auto most = colours == rgb || colours == cmyk ? 4U : colours == ycbcr ? 3U : 1U;
  if (samples > most) refuse("extra channels other than the alpha of RGB");
}

Survey survey_tiff(const Source& source) {
  const TiffDirectory picture(source);
  if (is_raw(source, picture)) throw BadPhoto::unsupported("camera RAW");
  refuse_more_pages(source, picture);
  refuse_odd_samples(picture);
  const bool alpha =
      picture.number(photometric, rgb) == rgb && picture.number(samples_per_pixel, 1) == 4;
  return {.format = Format::tiff,
          .width = picture.number(width, 0),
          .height = picture.number(height, 0),
          .alpha = alpha,
          .premultiplied = alpha && picture.number(extra_samples, 0) == premultiplied_alpha};
}

std::string prepare_tiff(std::string_view original) {
  const Source source(original);
  const TiffDirectory picture(source);
  const bool tiled = picture.has(tile_offsets);
  const auto offsets = picture.numbers(tiled ? tile_offsets : strip_offsets, original.size());
  const auto sizes = picture.numbers(tiled ? tile_sizes : strip_sizes, offsets.size());
  for (std::size_t i = 0; i < sizes.size(); ++i) source.require(offsets[i], sizes[i]);

  // These two values make OpenCV hand over the samples as stored, neither turned nor multiplied.
  std::string plain(original);
  for (const auto tag : {orientation, extra_samples}) {
    if (!picture.has(tag)) continue;
    plain.replace(picture.entries().at(tag), TiffDirectory::entry_size,
                  picture.short_entry(tag, 1));
  }
  return plain;
}

/// Appends a directory with the tags that OpenCV omits and exiv2 will not set.
void finish_tiff(std::string& result, std::string_view original) {
  const Source old_source(original), new_source(result);
  const TiffDirectory before(old_source), after(new_source);
  std::map<std::uint32_t, std::string> entries;
  for (const auto& [tag, at] : after.entries()) {
    entries[tag] = result.substr(at, TiffDirectory::entry_size);
  }
  if (after.number(samples_per_pixel, 1) == 4) {
    // Zero marks a spare channel, such as a saved selection, which must not become transparency.
    const bool spare = before.number(extra_samples, straight_alpha) == 0;
    entries[extra_samples] = after.short_entry(extra_samples, spare ? 0 : straight_alpha);
  }
  if (before.has(resolution_unit)) {
    entries[resolution_unit] =
        after.short_entry(resolution_unit, before.number(resolution_unit, 2));
  }

  std::string tail(result.size() % 2, '\0');
  for (const auto tag : {x_resolution, y_resolution, white_point, chromaticities}) {
    if (!before.has(tag) || before.type(tag) != TiffDirectory::rational_type) continue;
    const auto numbers = before.numbers(tag, 12);
    entries[tag] = after.pack(tag, 2) + after.pack(TiffDirectory::rational_type, 2) +
                   after.pack(numbers.size() / 2, 4) + after.pack(result.size() + tail.size(), 4);
    for (const auto number : numbers) tail += after.pack(number, 4);
  }
  const auto start = after.pack(result.size() + tail.size(), 4);
  tail += after.pack(entries.size(), 2);
  for (const auto& [tag, entry] : entries) tail += entry;
  tail += after.pack(0, 4);
  result.replace(4, 4, start).append(tail);
}

}  // namespace

const Container tiff_container{"TIFF", ".tif", survey_tiff, prepare_tiff, finish_tiff};

}  // namespace photo
