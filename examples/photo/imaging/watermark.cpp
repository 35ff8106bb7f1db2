#include <opencv2/imgproc.hpp>
#include <stdexcept>
#include <string>

#include "photo/imaging/operations.hpp"
#include "photo/imaging/samples.hpp"

namespace photo {
namespace {

constexpr std::string_view copyright_sign = "©";
constexpr std::size_t max_characters = 100;
constexpr char copyright_code = '\x7f';

// The text is drawn at one size, with whole numbers only, and then scaled in fixed point.
constexpr int font = cv::FONT_HERSHEY_SIMPLEX;
constexpr int font_scale = 4;
constexpr int stroke = 9;
constexpr int line_height = 176;
constexpr int baseline = 124;
constexpr int padding = 24;
constexpr int ring_radius = 46;

/// One byte for each character.
std::string glyphs(std::string_view text) {
  std::string codes;
  while (!text.empty()) {
    const bool sign = text.starts_with(copyright_sign);
    if (!sign && (text.front() < ' ' || text.front() > '~')) {
      throw std::invalid_argument(
          "the font has only ASCII characters and © (leave out the others)");
    }
    codes += sign ? copyright_code : text.front();
    text.remove_prefix(sign ? copyright_sign.size() : 1);
  }
  if (codes.empty() || codes.size() > max_characters) {
    throw std::invalid_argument("the text must have 1 to " + std::to_string(max_characters) +
                                " characters");
  }
  return codes;
}

/// Returns how far the pen moves.
int draw_glyph(cv::Mat& line, char code, int x) {
  if (code == copyright_code) {
    const cv::Point centre(x + ring_radius + stroke, baseline - ring_radius + 4);
    cv::circle(line, centre, ring_radius, 255, stroke - 2);
    cv::putText(line, "c", centre + cv::Point(-28, 21), font, 3, 255, stroke - 2);
    return 2 * (ring_radius + stroke);
  }
  const std::string glyph(1, code);
  cv::putText(line, glyph, {x, baseline}, font, font_scale, 255, stroke);
  return cv::getTextSize(glyph, font, font_scale, 0, nullptr).width;
}

cv::Mat draw_line(const std::string& codes) {
  cv::Mat line(line_height, static_cast<int>(codes.size() + 1) * line_height, CV_8U, cv::Scalar(0));
  int x = padding;
  for (const char code : codes) x += draw_glyph(line, code, x);
  return line.colRange(0, x + padding).clone();
}

/// Interpolation skips pixels when it more than halves a picture, so this goes by halves.
cv::Mat scaled(cv::Mat mask, cv::Size size) {
  while (mask.size() != size) {
    const cv::Size next(std::max(size.width, mask.cols / 2), std::max(size.height, mask.rows / 2));
    cv::resize(mask, mask, next, 0, 0, cv::INTER_LINEAR_EXACT);
  }
  return mask;
}

/// A soft dark edge keeps white letters legible on snow or sky.
cv::Mat halo_of(const cv::Mat& line) {
  cv::Mat halo;
  cv::dilate(line, halo, cv::Mat::ones(stroke, stroke, CV_8U));
  return scaled(halo, halo.size() / 8);
}

}  // namespace

void check_watermark(std::string_view text) { glyphs(text); }

void add_watermark(cv::Mat& pixels, std::string_view text) {
  const auto line = draw_line(glyphs(text));
  const int shorter = std::min(pixels.cols, pixels.rows);
  const int margin = shorter / 50;
  const int room = pixels.cols - 2 * margin;
  const int wanted = std::min(std::max(shorter / 14, 20), pixels.rows - 2 * margin);
  const int height = std::clamp(room * line.rows / line.cols, 1, wanted);
  const cv::Size size(std::clamp(height * line.cols / line.rows, 1, room), height);
  const auto letters = scaled(line, size);
  const auto halo = scaled(halo_of(line), size);

  auto corner =
      pixels({{pixels.cols - margin - size.width, pixels.rows - margin - size.height}, size});
  with_layout(pixels, [&]<class L>(L) {
    L::each(corner, [&](auto* pixel, int x, int y) {
      const int shade = halo.at<uchar>(y, x) / 2;
      const int light = letters.at<uchar>(y, x) * 7 / 8;
      for (int c = 0; c < L::colours; ++c) {
        const int shaded = pixel[c] - pixel[c] * shade / 255;
        pixel[c] = shaded + (L::white - shaded) * light / 255;
      }
    });
  });
}

}  // namespace photo
