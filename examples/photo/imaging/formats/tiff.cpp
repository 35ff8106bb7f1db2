#include <array>
#include <cstring>
#include <opencv2/imgproc.hpp>
#include <span>

#include "photo/imaging/bytes.hpp"
#include "photo/imaging/formats/formats.hpp"
#include "photo/imaging/formats/tiff_file.hpp"
#include "photo/imaging/tiff_tags.hpp"

namespace photo {
namespace {

constexpr std::size_t most_previews = 16;
/// The name of an Extra which says that the fourth channel is no alpha, but a saved selection.
constexpr const char* spare_channel = "spare channel";

/// A tag that libtiff holds as so many floats. Its Extra is named after its number.
struct RealTag {
  std::uint32_t number;
  std::size_t count;
};
constexpr std::array real_tags{RealTag{TIFFTAG_XRESOLUTION, 1}, RealTag{TIFFTAG_YRESOLUTION, 1},
                               RealTag{TIFFTAG_WHITEPOINT, 2},
                               RealTag{TIFFTAG_PRIMARYCHROMATICITIES, 6}};

/// How the picture at which `file` stands is stored.
struct Layout {
  explicit Layout(const TiffFile& file)
      : width(file.field<std::uint32_t>(TIFFTAG_IMAGEWIDTH, 0)),
        height(file.field<std::uint32_t>(TIFFTAG_IMAGELENGTH, 0)),
        bits(file.field<std::uint16_t>(TIFFTAG_BITSPERSAMPLE, 1)),
        samples(file.field<std::uint16_t>(TIFFTAG_SAMPLESPERPIXEL, 1)),
        colours(file.field<std::uint16_t>(TIFFTAG_PHOTOMETRIC, PHOTOMETRIC_RGB)),
        has_planes(file.field<std::uint16_t>(TIFFTAG_PLANARCONFIG, PLANARCONFIG_CONTIG) !=
                   PLANARCONFIG_CONTIG),
        is_preview((file.field<std::uint32_t>(TIFFTAG_SUBFILETYPE, 0) & FILETYPE_REDUCEDIMAGE) !=
                   0) {}

  [[nodiscard]] bool is_grey() const { return colours <= PHOTOMETRIC_MINISBLACK; }
  [[nodiscard]] bool has_alpha() const { return colours == PHOTOMETRIC_RGB && samples == 4; }
  [[nodiscard]] bool is_sensor_data() const {
    constexpr std::uint16_t linear_raw = 34892;
    return colours == PHOTOMETRIC_CFA || colours == linear_raw;
  }

  std::uint32_t width, height;
  std::uint16_t bits, samples, colours;
  bool has_planes, is_preview;
};

/// Most RAW files are TIFFs whose first picture is only a preview.
bool is_raw(const Source& source) {
  const TiffFile file(source);
  const Layout first(file);
  const std::uint8_t* version = nullptr;
  if (first.is_preview || first.is_sensor_data() ||
      TIFFGetField(file.get(), TIFFTAG_DNGVERSION, &version) == 1) {
    return true;
  }
  std::uint16_t count = 0;
  const std::uint64_t* listed = nullptr;
  TIFFGetField(file.get(), TIFFTAG_SUBIFD, &count, &listed);
  // A copy, since the list belongs to the picture at which the file stands.
  std::array<std::uint64_t, most_previews> starts{};
  std::copy_n(listed, std::min<std::size_t>(count, most_previews), starts.begin());
  return std::ranges::any_of(starts, [&](std::uint64_t start) {
    return start != 0 && (TIFFSetSubDirectory(file.get(), start) != 1 || !Layout(file).is_preview);
  });
}

void refuse_more_pages(const TiffFile& file) {
  // An EXIF thumbnail has no width, so libtiff cannot read its directory.
  for (std::size_t count = 0; TIFFReadDirectory(file.get()) == 1; ++count) {
    const Layout next(file);
    if (count == most_previews || (next.width > 0 && !next.is_preview))
      throw BadPhoto::unsupported("a multi-page TIFF");
  }
}

void refuse_odd_samples(const TiffFile& file) {
  const Layout layout(file);
  const auto [width, height, bits, samples, colours, has_planes, is_preview] = layout;
  const auto refuse = [](const std::string& what) {
    throw BadPhoto::unsupported("a TIFF with " + what);
  };
  const bool is_rgb = colours == PHOTOMETRIC_RGB;
  const bool is_cmyk = colours == PHOTOMETRIC_SEPARATED;
  if (file.field<std::uint16_t>(TIFFTAG_SAMPLEFORMAT, SAMPLEFORMAT_UINT) != SAMPLEFORMAT_UINT)
    refuse("floating-point or signed samples");
  if (bits != 8 && bits != 16 && (bits != 1 || !layout.is_grey()))
    refuse(std::to_string(bits) + "-bit samples");
  if (colours > PHOTOMETRIC_PALETTE && !is_cmyk && colours != PHOTOMETRIC_YCBCR)
    refuse("Lab or similar colours");
  if (bits == 16 && colours != PHOTOMETRIC_MINISBLACK && !is_rgb)
    refuse("16-bit colours other than RGB");
  if (bits == 16 && samples > 1 && has_planes) refuse("separate 16-bit planes");
  if (samples > (is_rgb || is_cmyk ? 4 : colours == PHOTOMETRIC_YCBCR ? 3 : 1))
    refuse("extra channels other than the alpha of RGB");
  if (is_rgb && samples < 3) throw BadPhoto::damaged("its TIFF header gives too few channels");
}

Survey survey_tiff(const Source& source) {
  std::optional<TiffFile> file;
  try {
    if (!is_raw(source)) file.emplace(source);
  } catch (const BadPhoto&) {
    // The first directory of some RAW files has no picture, and libtiff refuses that.
    try {
      return raw_codec.survey(source);
    } catch (const BadPhoto&) {  // NOLINT(bugprone-empty-catch): libtiff's complaint follows
    }
    throw;
  }
  if (!file) return raw_codec.survey(source);
  refuse_odd_samples(*file);
  const Layout layout(*file);
  refuse_more_pages(*file);
  return {.format = Format::tiff,
          .width = layout.width,
          .height = layout.height,
          .alpha = layout.has_alpha()};
}

/// Copies strips or tiles as they are, which keeps 16 bits and alpha.
cv::Mat read_samples(const TiffFile& file, const Layout& layout) {
  const bool is_tiled = TIFFIsTiled(file.get()) != 0;
  const auto rows = file.field<std::uint32_t>(is_tiled ? TIFFTAG_TILELENGTH : TIFFTAG_ROWSPERSTRIP,
                                              layout.height);
  const auto piece_width =
      is_tiled ? file.field<std::uint32_t>(TIFFTAG_TILEWIDTH, 0) : layout.width;
  const auto piece_height = is_tiled ? rows : std::min(rows, layout.height);
  const auto piece_pixels = std::uint64_t{piece_width} * piece_height;
  file.check(piece_pixels > 0 && piece_pixels <= max_pixels);

  const int depth = layout.bits == 16 ? CV_16U : CV_8U;
  const cv::Rect whole(0, 0, static_cast<int>(layout.width), static_cast<int>(layout.height));
  cv::Mat pixels(whole.size(), CV_MAKETYPE(depth, layout.samples));
  cv::Mat piece(static_cast<int>(piece_height), static_cast<int>(piece_width),
                CV_MAKETYPE(depth, layout.has_planes ? 1 : layout.samples), cv::Scalar());
  const auto size = static_cast<tmsize_t>(piece.total() * piece.elemSize());
  const auto read = is_tiled ? TIFFReadEncodedTile : TIFFReadEncodedStrip;
  std::uint32_t number = 0;
  for (int plane = 0; plane < (layout.has_planes ? layout.samples : 1); ++plane) {
    for (int y = 0; y < whole.height; y += piece.rows) {
      for (int x = 0; x < whole.width; x += piece.cols) {
        file.check(read(file.get(), number++, piece.data, size) > 0);
        const auto area = cv::Rect({x, y}, piece.size()) & whole;
        const auto filled = piece({{}, area.size()});
        auto target = pixels(area);
        layout.has_planes ? cv::insertChannel(filled, target, plane) : filled.copyTo(target);
      }
    }
  }
  if (layout.samples > 1)
    cv::cvtColor(pixels, pixels, layout.has_alpha() ? cv::COLOR_RGBA2BGRA : cv::COLOR_RGB2BGR);
  return pixels;
}

/// Has libtiff convert bilevel, palette, CMYK and YCbCr pixels.
cv::Mat read_converted(const TiffFile& file, const Layout& layout) {
  static_assert(std::endian::native == std::endian::little, "libtiff packs RGBA into numbers");
  cv::Mat pixels(static_cast<int>(layout.height), static_cast<int>(layout.width), CV_8UC4);
  // Asking for the file's own orientation leaves the rows as they are stored.
  const auto as_stored = file.field<std::uint16_t>(TIFFTAG_ORIENTATION, ORIENTATION_TOPLEFT);
  file.check(TIFFReadRGBAImageOriented(file.get(), layout.width, layout.height,
                                       pixels.ptr<std::uint32_t>(), as_stored, 1) == 1);
  if (layout.is_grey())
    cv::extractChannel(pixels, pixels, 0);
  else
    cv::cvtColor(pixels, pixels, cv::COLOR_RGBA2BGR);
  return pixels;
}

/// Keeps the tags that say how to show the samples, which exiv2 leaves to the encoder.
void read_display_tags(const TiffFile& file, Metadata& metadata) {
  for (const auto [number, count] : real_tags) {
    float single = 0;
    const float* values = &single;
    const int found = count == 1 ? TIFFGetField(file.get(), number, &single)
                                 : TIFFGetField(file.get(), number, &values);
    if (found == 1)
      metadata.extras.push_back({std::to_string(number), string_of(values, count * sizeof(float))});
  }
  if (const auto unit = file.field<std::uint16_t>(TIFFTAG_RESOLUTIONUNIT, 0); unit != 0)
    metadata.extras.push_back({"unit", std::to_string(unit)});
  std::uint32_t size = 0;
  const void* profile = nullptr;
  if (TIFFGetField(file.get(), TIFFTAG_ICCPROFILE, &size, &profile) == 1)
    metadata.colour_profile = string_of(profile, size);
}

void write_display_tags(const TiffFile& file, const Metadata& metadata) {
  for (const auto& [name, bytes] : metadata.extras) {
    if (name == "unit") TIFFSetField(file.get(), TIFFTAG_RESOLUTIONUNIT, std::stoi(bytes));
    for (const auto [number, count] : real_tags) {
      if (name != std::to_string(number)) continue;
      std::vector<float> values(count);
      std::memcpy(values.data(), bytes.data(), count * sizeof(float));
      count == 1 ? TIFFSetField(file.get(), number, double{values.front()})
                 : TIFFSetField(file.get(), number, values.data());
    }
  }
  if (const auto& profile = metadata.colour_profile; !profile.empty())
    TIFFSetField(file.get(), TIFFTAG_ICCPROFILE, static_cast<std::uint32_t>(profile.size()),
                 profile.data());
}

void decode_tiff(std::string_view bytes, Decoded& decoded) {
  const Source source(bytes);
  const TiffFile file(source);
  const Layout layout(file);
  // libtiff shortens a piece that the file ends in, and some decoders then fill it up.
  const auto pieces =
      (TIFFIsTiled(file.get()) != 0 ? TIFFNumberOfTiles : TIFFNumberOfStrips)(file.get());
  for (std::uint32_t piece = 0; piece < pieces; ++piece)
    source.require(TIFFGetStrileOffset(file.get(), piece),
                   TIFFGetStrileByteCount(file.get(), piece));

  const bool is_plain = layout.bits >= 8 && (layout.colours == PHOTOMETRIC_RGB ||
                                             layout.colours == PHOTOMETRIC_MINISBLACK);
  decoded.pixels = is_plain ? read_samples(file, layout) : read_converted(file, layout);
  decoded.orientation = Orientation(file.field<std::uint16_t>(TIFFTAG_ORIENTATION, 1));
  std::uint16_t count = 0;
  const std::uint16_t* meanings = nullptr;
  if (layout.has_alpha() &&
      TIFFGetField(file.get(), TIFFTAG_EXTRASAMPLES, &count, &meanings) == 1 && count > 0) {
    if (*meanings == EXTRASAMPLE_ASSOCALPHA) straighten_alpha(decoded.pixels);
    if (*meanings == EXTRASAMPLE_UNSPECIFIED) decoded.metadata.extras.push_back({spare_channel});
  }
  read_display_tags(file, decoded.metadata);
  read_tiff_tags(bytes, decoded.metadata);
}

std::string encode_tiff(const cv::Mat& pixels, const Metadata& metadata, int /*quality*/) {
  TiffFile file(metadata.exif.starts_with("MM"));
  const auto set = [&](std::uint32_t tag, auto... values) {
    file.check(TIFFSetField(file.get(), tag, values...) == 1);
  };
  set(TIFFTAG_IMAGEWIDTH, pixels.cols);
  set(TIFFTAG_IMAGELENGTH, pixels.rows);
  set(TIFFTAG_BITSPERSAMPLE, pixels.depth() == CV_16U ? 16 : 8);
  set(TIFFTAG_SAMPLESPERPIXEL, pixels.channels());
  set(TIFFTAG_PHOTOMETRIC, pixels.channels() == 1 ? PHOTOMETRIC_MINISBLACK : PHOTOMETRIC_RGB);
  set(TIFFTAG_PLANARCONFIG, PLANARCONFIG_CONTIG);
  set(TIFFTAG_COMPRESSION, COMPRESSION_LZW);
  set(TIFFTAG_PREDICTOR, PREDICTOR_HORIZONTAL);
  set(TIFFTAG_ROWSPERSTRIP, TIFFDefaultStripSize(file.get(), 0));
  if (pixels.channels() == 4) {
    const bool is_spare =
        std::ranges::count(metadata.extras, spare_channel, &Metadata::Extra::name) > 0;
    const std::uint16_t meaning = is_spare ? EXTRASAMPLE_UNSPECIFIED : EXTRASAMPLE_UNASSALPHA;
    set(TIFFTAG_EXTRASAMPLES, 1, &meaning);
  }
  write_display_tags(file, metadata);
  // libtiff changes the row that it is given.
  cv::Mat row;
  for (int y = 0; y < pixels.rows; ++y) {
    if (pixels.channels() == 1)
      pixels.row(y).copyTo(row);
    else
      cv::cvtColor(pixels.row(y), row,
                   pixels.channels() == 4 ? cv::COLOR_BGRA2RGBA : cv::COLOR_BGR2RGB);
    file.check(TIFFWriteScanline(file.get(), row.data, y, 0) == 1);
  }
  auto bytes = file.finish();
  write_tiff_tags(bytes, metadata);
  return bytes;
}

}  // namespace

const Codec tiff_codec{survey_tiff, decode_tiff, encode_tiff};

}  // namespace photo
