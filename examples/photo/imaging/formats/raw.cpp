// LibRaw reads the sensor's data, balances it and interpolates the colours. The step to sRGB is
// done here in integers, as LibRaw's own rounds differently on ARM and on x86.
#include <libraw/libraw.h>

#include <array>
#include <cmath>
#include <memory>
#include <span>

#include "photo/imaging/formats/formats.hpp"
#include "photo/imaging/tiff_tags.hpp"

namespace photo {
namespace {

constexpr int levels = 1 << 16;
/// The exposure makes this share of the samples white, with a gain of at most `most_gain`.
constexpr std::size_t samples_per_clipped = 200;
constexpr int most_gain = 8;
/// LibRaw's number for PPG. It is quick, and unlike the default it needs no floating point.
constexpr int patterned_pixel_grouping = 2;

void check(int code) {
  if (code == LIBRAW_SUCCESS) return;
  if (code == LIBRAW_IO_ERROR) throw BadPhoto::truncated();
  if (code == LIBRAW_UNSUFFICIENT_MEMORY) throw std::bad_alloc();
  if (code == LIBRAW_FILE_UNSUPPORTED) throw BadPhoto::unsupported("this kind of camera RAW");
  throw BadPhoto::damaged(libraw_strerror(code));
}

/// `file` must outlive the result, which is too large for a thread's stack.
std::unique_ptr<LibRaw> open(std::string_view file) {
  auto raw = std::make_unique<LibRaw>();
  raw->set_dataerror_handler(nullptr, nullptr);
  check(raw->open_buffer(const_cast<char*>(file.data()), file.size()));
  return raw;
}

Survey survey_raw(const Source& source) {
  const auto file = source.bytes(0, source.size());
  const auto raw = open(file);
  return {.format = Format::raw,
          .width = raw->imgdata.sizes.width,
          .height = raw->imgdata.sizes.height};
}

/// From the camera's colours to linear sRGB, as BGR.
cv::Mat to_linear_srgb(const libraw_data_t& data) {
  constexpr int one = 1 << 12;
  const int colours = std::clamp(data.idata.colors, 1, 4);
  std::array<std::array<std::int64_t, 4>, 3> matrix{};
  for (int row = 0; row < 3; ++row) {
    for (int c = 0; c < colours; ++c)
      matrix.at(2 - row).at(c) = colours == 1 ? one : std::lround(data.color.rgb_cam[row][c] * one);
  }
  cv::Mat3w linear(data.sizes.height, data.sizes.width);
  const auto* sensor = data.image;
  for (auto& pixel : std::span(linear[0], linear.total())) {
    for (int channel = 0; channel < 3; ++channel) {
      std::int64_t sum = one / 2;
      for (int c = 0; c < colours; ++c) sum += matrix[channel][c] * (*sensor)[c];
      pixel[channel] =
          static_cast<std::uint16_t>(std::clamp<std::int64_t>(sum / one, 0, levels - 1));
    }
    ++sensor;
  }
  return linear;
}

/// Sets the exposure, and applies sRGB's tone curve.
cv::Mat expose(const cv::Mat& linear) {
  const std::span samples(linear.ptr<std::uint16_t>(), linear.total() * 3);
  std::vector<std::size_t> counts(levels);
  for (const auto sample : samples) ++counts[sample];
  int white = levels - 1;
  for (std::size_t clipped = counts[white];
       clipped < samples.size() / samples_per_clipped && white > levels / most_gain;) {
    clipped += counts[--white];
  }
  std::vector<std::uint8_t> curve(levels, 255);
  for (int level = 0; level < white; ++level) {
    const double light = 1.0 * level / white;
    const double shown =
        light < 0.0031308 ? 12.92 * light : 1.055 * std::pow(light, 1 / 2.4) - 0.055;
    curve[level] = static_cast<std::uint8_t>(std::lround(255 * shown));
  }
  cv::Mat pixels(linear.size(), CV_8UC3);
  std::ranges::transform(samples, pixels.data, [&](std::uint16_t sample) { return curve[sample]; });
  return pixels;
}

void decode_raw(std::string_view file, Decoded& decoded) {
  const auto raw = open(file);
  // EXIF's orientation for each of LibRaw's eight flips.
  constexpr std::array orientations{1, 2, 4, 3, 5, 8, 6, 7};
  decoded.orientation = Orientation(orientations.at(raw->imgdata.sizes.flip & 7));
  auto& settings = raw->imgdata.params;
  settings.use_camera_wb = 1;
  settings.user_qual = patterned_pixel_grouping;
  // With this, LibRaw reads the colour matrix but leaves the colours as the camera has them.
  settings.output_color = 0;
  check(raw->unpack());
  if (raw->error_count() > 0)
    decoded.metadata.flaw = "the file is damaged inside, so a part of the picture may be wrong";
  check(raw->dcraw_process());
  const auto linear = to_linear_srgb(raw->imgdata);
  raw->recycle();
  decoded.pixels = expose(linear);
  read_tiff_tags(file, decoded.metadata);
}

}  // namespace

const Codec raw_codec{survey_raw, decode_raw, nullptr};

}  // namespace photo
