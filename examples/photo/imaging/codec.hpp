// From a photo's file to pixels and back. Any thread may call these; failures throw BadPhoto.
#pragma once

#include <opencv2/core/mat.hpp>
#include <string>
#include <string_view>
#include <vector>

namespace photo {

/// Returns upright pixels of 8 or 16 bits: grey, BGR, or BGR with straight alpha.
cv::Mat decode(std::string_view file);

/// Returns a file with the format and metadata of `original`, from which `pixels` were decoded.
/// `quality`, from 1 to 100, applies if that was lossy.
std::string encode(const cv::Mat& pixels, std::string_view original, int quality);

/// A JPEG that is at most `longest_side` pixels wide and high, on white where it is transparent.
std::vector<unsigned char> preview(const cv::Mat& pixels, int longest_side);

/// A lossless form of bare pixels, for work in progress.
std::string pack_pixels(const cv::Mat& pixels);
cv::Mat unpack_pixels(std::string_view packed);

}  // namespace photo
