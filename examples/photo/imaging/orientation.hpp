#pragma once

#include <opencv2/core.hpp>

namespace photo {

/// How stored pixels must be turned to be upright, by EXIF's numbers. 5 to 8 are 1 to 4 after rows
/// and columns have been exchanged.
class Orientation {
 public:
  /// A number that EXIF does not define counts as 1, which is upright.
  explicit Orientation(std::int64_t number = 1)
      : number_(number >= 1 && number <= 8 ? static_cast<int>(number) : 1) {}

  [[nodiscard]] bool is_upright() const { return number_ == 1; }
  [[nodiscard]] bool transposes() const { return number_ > 4; }

  [[nodiscard]] cv::Size2d turn(cv::Size2d size) const {
    return transposes() ? cv::Size2d(size.height, size.width) : size;
  }

  /// Where `point`, in a stored picture of `size`, is in the upright one.
  [[nodiscard]] cv::Point2d turn(cv::Point2d point, cv::Size2d size) const {
    if (transposes()) std::swap(point.x, point.y);
    if (flips_left_right()) point.x = turn(size).width - point.x;
    if (flips_top_bottom()) point.y = turn(size).height - point.y;
    return point;
  }

  void turn_pixels(cv::Mat& pixels) const {
    constexpr int left_right = 1, top_bottom = 0, both = -1;
    if (transposes()) pixels = pixels.t();
    if (flips_left_right()) return cv::flip(pixels, pixels, flips_top_bottom() ? both : left_right);
    if (flips_top_bottom()) cv::flip(pixels, pixels, top_bottom);
  }

 private:
  [[nodiscard]] bool flips_left_right() const { return number_ % 4 == 2 || number_ % 4 == 3; }
  [[nodiscard]] bool flips_top_bottom() const { return number_ % 4 == 3 || number_ % 4 == 0; }

  int number_;
};

}  // namespace photo
