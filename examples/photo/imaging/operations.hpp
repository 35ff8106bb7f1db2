// Each operation changes, in place, pixels that decode() returned, and leaves their alpha alone.
// They use integers and OpenCV's fixed-point routines only, so every machine gets the same bytes.
#pragma once

#include <cstdint>
#include <string_view>

namespace cv {
class Mat;
}

namespace photo {

/// Redraws the picture with the 64 colours, or 16 greys, that suit it best.
void reduce_colours(cv::Mat& pixels);

/// Turns one pixel in 2,000 white. The seed and the size of the picture decide which.
void add_salt(cv::Mat& pixels, std::uint32_t seed);

/// An unsharp mask that spares smooth areas.
void sharpen(cv::Mat& pixels);

/// Writes `text` in the bottom right corner, sized to the picture.
void add_watermark(cv::Mat& pixels, std::string_view text);

/// Throws std::invalid_argument unless add_watermark() can write `text`.
void check_watermark(std::string_view text);

/// Stretches the tones to the full range, equally in all channels so that no cast appears.
void auto_contrast(cv::Mat& pixels);

/// Lifts the middle tones of a dark picture.
void brighten(cv::Mat& pixels);

/// Strengthens dull colours, and skin tones half as much. Greys and pure colours stay as they are.
void add_vibrance(cv::Mat& pixels);

/// Removes lone specks, then smooths as much grain as it measures while keeping edges.
void denoise(cv::Mat& pixels);

}  // namespace photo
