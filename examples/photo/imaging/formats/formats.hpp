// Each file format is a thin adapter to its own library. Failures throw BadPhoto.
#pragma once

#include <optional>

#include "photo/imaging/metadata.hpp"
#include "photo/imaging/orientation.hpp"

namespace photo {

/// A picture as its file has it.
struct Decoded {
  cv::Mat pixels;
  Metadata metadata;                       ///< Its `result_format` is set beforehand.
  std::optional<Orientation> orientation;  ///< Set where EXIF's does not count.
  bool is_turned = false;                  ///< The decoder has applied the orientation.
};

struct Codec {
  Survey (*survey)(const Source& source);
  /// Only for a file that has passed the survey. It writes nothing to standard error.
  void (*decode)(std::string_view file, Decoded& decoded);
  /// Null for a format that no result has.
  std::string (*encode)(const cv::Mat& pixels, const Metadata& metadata, int quality);
};

extern const Codec jpeg_codec, png_codec, tiff_codec, webp_codec, bmp_codec, heif_codec, raw_codec;

const Codec& codec_of(Format format);

/// Divides colours that were stored multiplied by their alpha.
void straighten_alpha(cv::Mat& pixels);
/// Drops the XMP and IPTC data if it is more than a JPEG holds.
void fit_into_jpeg(Metadata& metadata);
std::string encode_png_quickly(const cv::Mat& pixels);

}  // namespace photo
