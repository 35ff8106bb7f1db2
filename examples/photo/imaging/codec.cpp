#include "photo/imaging/codec.hpp"

#include <mutex>
#include <opencv2/core/utils/logger.hpp>
#include <opencv2/imgcodecs.hpp>
#include <opencv2/imgproc.hpp>
#include <vector>

#include "photo/imaging/formats/container.hpp"
#include "photo/imaging/metadata.hpp"
#include "photo/imaging/samples.hpp"

namespace photo {
namespace {

cv::Mat run_decoder(std::string_view file, const Container& kind) {
  static std::once_flag silenced;
  std::call_once(silenced, cv::utils::logging::setLogLevel, cv::utils::logging::LOG_LEVEL_SILENT);
  const cv::_InputArray bytes(reinterpret_cast<const uchar*>(file.data()),
                              static_cast<int>(file.size()));
  auto pixels = cv::imdecode(bytes, cv::IMREAD_UNCHANGED);
  if (pixels.empty()) {
    throw BadPhoto::damaged(std::string("its ") + kind.name + " data cannot be decoded");
  }
  return pixels;
}

std::string run_encoder(const cv::Mat& pixels, const Container& kind,
                        const std::vector<int>& settings) {
  std::vector<uchar> bytes;
  if (!cv::imencode(kind.extension, pixels, bytes, settings)) {
    throw BadPhoto(std::string("the result cannot be encoded as ") + kind.name);
  }
  return {bytes.begin(), bytes.end()};
}

std::vector<int> encoder_settings(const Survey& original, int quality) {
  constexpr int webp_lossless = 101;
  switch (original.format) {
    case Format::jpeg:
      return {cv::IMWRITE_JPEG_QUALITY, quality, cv::IMWRITE_JPEG_OPTIMIZE, 1};
    case Format::webp:
      return {cv::IMWRITE_WEBP_QUALITY, original.lossy ? quality : webp_lossless};
    case Format::png:
      return {cv::IMWRITE_PNG_COMPRESSION, 3};
    default:
      return {};
  }
}

/// Leaves an alpha channel exactly if the file has transparency, with colours independent of it.
void settle_alpha(cv::Mat& pixels, const Survey& found) {
  if (!found.alpha && pixels.channels() == 4) cv::cvtColor(pixels, pixels, cv::COLOR_BGRA2BGR);
  if (found.transparent_grey) cv::cvtColor(pixels, pixels, cv::COLOR_GRAY2BGRA);
  if (!found.transparent_grey && !found.premultiplied) return;
  with_layout(pixels, [&]<class L>(L) {
    if constexpr (L::channels == 4) {
      L::each(pixels, [&](auto* pixel, int, int) {
        if (found.transparent_grey == pixel[0]) pixel[3] = 0;
        if (!found.premultiplied || pixel[3] == 0) return;
        for (int c = 0; c < L::colours; ++c) {
          pixel[c] = L::clamp((std::int64_t{pixel[c]} * L::white + pixel[3] / 2) / pixel[3]);
        }
      });
    }
  });
}

/// Orientations 5 to 8 are 1 to 4 with rows and columns exchanged.
void turn_upright(cv::Mat& pixels, int orientation) {
  constexpr int left_right = 1, top_bottom = 0, both = -1;
  if (orientation > 4) pixels = pixels.t();
  const int flip = (orientation - 1) % 4;
  if (flip != 0) cv::flip(pixels, pixels, flip == 1 ? left_right : flip == 2 ? both : top_bottom);
}

}  // namespace

cv::Mat decode(std::string_view file) {
  const auto found = survey(Source(file));
  const auto& kind = container(found.format);
  auto pixels = run_decoder(kind.prepare(file), kind);
  settle_alpha(pixels, found);
  turn_upright(pixels, orientation(file, found.format));
  return pixels;
}

std::string encode(const cv::Mat& pixels, std::string_view original, int quality) {
  const auto found = survey(Source(original));
  const auto& kind = container(found.format);
  auto result = run_encoder(pixels, kind, encoder_settings(found, quality));
  try {
    copy_metadata(result, original, found.format,
                  {.width = pixels.cols, .height = pixels.rows, .grey = pixels.channels() == 1});
  } catch (const std::exception& error) {
    throw BadPhoto(std::string("its metadata cannot be kept: ") + error.what() +
                   " (save a copy without metadata)");
  }
  kind.finish(result, original);
  return result;
}

// With no settings, OpenCV tunes its PNG encoder for speed.
std::vector<unsigned char> preview(const cv::Mat& pixels, int longest_side) {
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
  }
  std::vector<unsigned char> jpeg;
  cv::imencode(".jpg", small, jpeg, {cv::IMWRITE_JPEG_QUALITY, 85});
  return jpeg;
}

std::string pack_pixels(const cv::Mat& pixels) { return run_encoder(pixels, png_container, {}); }

cv::Mat unpack_pixels(std::string_view packed) {
  return run_decoder(png_container.prepare(packed), png_container);
}

}  // namespace photo
