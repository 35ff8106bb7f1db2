// From a photo's file to pixels and back. Any thread may call these; failures throw BadPhoto.
#pragma once

#include <opencv2/core/mat.hpp>
#include <string>
#include <string_view>

#include "photo/imaging/metadata.hpp"

namespace photo {

struct Picture {
  cv::Mat pixels;  ///< Of 8 or 16 bits: grey, BGR, or BGR with straight alpha.
  Metadata metadata;
};

/// The pixels are upright, and the metadata is corrected to fit them and the result's format.
Picture decode(std::string_view file);

/// `quality`, from 1 to 100, applies if the result is lossy.
std::string encode(const cv::Mat& pixels, const Metadata& metadata, int quality);

/// What the user should know about a result with this metadata, a sentence each.
std::vector<std::string> warnings_about(const Metadata& metadata);

/// A JPEG that is at most `longest_side` pixels wide and high, on white where it is transparent.
std::string preview(const cv::Mat& pixels, int longest_side);

/// A lossless form of bare pixels, for work in progress.
std::string pack_pixels(const cv::Mat& pixels);
cv::Mat unpack_pixels(std::string_view packed);

}  // namespace photo
