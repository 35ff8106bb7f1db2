#include "photo/imaging/codec.hpp"

#include <fmt/format.h>

#include <opencv2/imgproc.hpp>

#include "photo/imaging/exif_block.hpp"
#include "photo/imaging/formats/formats.hpp"
#include "photo/imaging/samples.hpp"
#include "photo/imaging/tiff_tags.hpp"
#include "photo/imaging/xmp.hpp"

namespace photo {
namespace {

/// A CMYK profile, for one, does not fit pixels that were decoded to RGB.
bool fits(std::string_view profile, const cv::Mat& pixels) {
  constexpr std::size_t colour_space_at = 16;
  return profile.size() > colour_space_at &&
         profile.substr(colour_space_at).starts_with(pixels.channels() == 1 ? "GRAY" : "RGB ");
}

}  // namespace

void straighten_alpha(cv::Mat& pixels) {
  with_layout(pixels, [&]<class L>(L) {
    if constexpr (L::channels == 4) {
      L::each(pixels, [&](auto* pixel, int, int) {
        for (int c = 0; c < L::colours && pixel[3] != 0; ++c)
          pixel[c] = L::clamp((std::int64_t{pixel[c]} * L::white + pixel[3] / 2) / pixel[3]);
      });
    }
  });
}

Picture decode(std::string_view file) {
  const auto found = survey(Source(file));
  Decoded decoded{.metadata = {.result_format = found.result_format()}};
  codec_of(found.format).decode(file, decoded);
  auto& [pixels, metadata, known_orientation, is_turned] = decoded;
  const auto orientation = known_orientation.value_or(orientation_in(metadata.exif));
  if (!is_turned) orientation.turn_pixels(pixels);

  const bool is_jpeg = metadata.result_format == Format::jpeg;
  correct_exif(metadata, orientation, pixels.size());
  if (is_jpeg && metadata.exif.size() > most_exif_bytes) shrink_exif(metadata);
  correct_xmp(metadata, orientation, pixels.size());
  if (is_jpeg) fit_into_jpeg(metadata);
  if (!metadata.colour_profile.empty() && !fits(metadata.colour_profile, pixels)) {
    metadata.colour_profile.clear();
    metadata.drop("the colour profile, which does not fit the result's colours");
  }
  return {std::move(pixels), std::move(metadata)};
}

std::string encode(const cv::Mat& pixels, const Metadata& metadata, int quality) {
  return codec_of(metadata.result_format).encode(pixels, metadata, quality);
}

std::vector<std::string> warnings_about(const Metadata& metadata) {
  std::vector<std::string> warnings;
  if (!metadata.flaw.empty()) warnings.push_back(metadata.flaw);
  if (!metadata.dropped.empty())
    warnings.push_back(
        fmt::format("dropped from the result: {}", fmt::join(metadata.dropped, "; ")));
  return warnings;
}

std::string preview(const cv::Mat& pixels, int longest_side) {
  constexpr int quality = 85;
  const double scale = std::min(1.0, 1.0 * longest_side / std::max(pixels.cols, pixels.rows));
  cv::Mat small;
  cv::resize(pixels, small,
             {std::max(1, cvRound(pixels.cols * scale)), std::max(1, cvRound(pixels.rows * scale))},
             0, 0, cv::INTER_AREA);
  small.convertTo(small, CV_8U, small.depth() == CV_16U ? 1.0 / 257 : 1.0);
  if (small.channels() == 4) {
    for (auto& pixel : cv::Mat_<cv::Vec4b>(small)) {
      for (int i = 0; i < 3; ++i)
        pixel[i] = static_cast<uchar>(255 - (255 - pixel[i]) * pixel[3] / 255);
    }
    cv::cvtColor(small, small, cv::COLOR_BGRA2BGR);
  }
  return jpeg_codec.encode(small, {}, quality);
}

std::string pack_pixels(const cv::Mat& pixels) { return encode_png_quickly(pixels); }

cv::Mat unpack_pixels(std::string_view packed) {
  Decoded decoded;
  png_codec.decode(packed, decoded);
  return decoded.pixels;
}

}  // namespace photo
