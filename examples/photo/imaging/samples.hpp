// What lets one loop serve grey and colour pixels of 8 and 16 bits.
#pragma once

#include <algorithm>
#include <cstdint>
#include <limits>
#include <opencv2/core/mat.hpp>

namespace photo {

template <class SampleType, int Channels>
struct Layout {
  using Sample = SampleType;
  static constexpr int channels = Channels;
  static constexpr int colours = std::min(Channels, 3);  ///< Alpha, if any, follows them.
  static constexpr int white = std::numeric_limits<Sample>::max();
  static constexpr int step = white / 255;  ///< One level of an 8-bit picture.

  static Sample* at(cv::Mat& pixels, int x, int y) { return pixels.ptr<Sample>(y, x); }
  static const Sample* at(const cv::Mat& pixels, int x, int y) { return pixels.ptr<Sample>(y, x); }
  static Sample clamp(std::int64_t value) { return std::clamp<std::int64_t>(value, 0, white); }

  /// The colour under full transparency is arbitrary, and must not sway any statistics.
  static bool visible(const Sample* pixel) { return Channels < 4 || pixel[Channels - 1] != 0; }

  /// Calls `visit(samples, x, y)` for each pixel, row by row.
  template <class Pixels, class Visitor>
  static void each(Pixels& pixels, Visitor visit) {
    const int width = pixels.cols;
    for (int y = 0; y < pixels.rows; ++y) {
      auto* pixel = at(pixels, 0, y);
      for (int x = 0; x < width; ++x, pixel += Channels) visit(pixel, x, y);
    }
  }
};

/// Calls `work` with the Layout of pixels that decode() returned.
template <class Work>
void with_layout(const cv::Mat& pixels, Work work) {
  switch (pixels.type()) {
    case CV_8UC1:
      return work(Layout<std::uint8_t, 1>());
    case CV_8UC3:
      return work(Layout<std::uint8_t, 3>());
    case CV_8UC4:
      return work(Layout<std::uint8_t, 4>());
    case CV_16UC1:
      return work(Layout<std::uint16_t, 1>());
    case CV_16UC3:
      return work(Layout<std::uint16_t, 3>());
    default:
      CV_Assert(pixels.type() == CV_16UC4);
      return work(Layout<std::uint16_t, 4>());
  }
}

}  // namespace photo
