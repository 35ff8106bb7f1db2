#pragma once

#include <cstdint>
#include <ferry/ferry.hpp>
#include <filesystem>
#include <opencv2/core/mat.hpp>
#include <string>

namespace photo {

/// Enhances one photo. It can be moved between any two messages, and the result stays the same.
/// Pixels reach another node only through its files. Each handler returns where it ran.
class Enhancer {
 public:
  Enhancer() = default;

  /// It only reads `photo`. `scratch` is an empty file for reading and writing.
  Enhancer(ferry::File photo, ferry::File scratch)
      : photo_(std::move(photo)), scratch_(std::move(scratch)) {}

  std::string reduce_colours();
  std::string add_salt(std::uint32_t seed);
  std::string sharpen();
  std::string add_watermark(const std::string& text);
  std::string auto_contrast();
  std::string denoise();

  /// Writes the picture to `result` in the format of the photo, and starts afresh.
  std::string save(ferry::File result, int quality);

  /// Ferry calls this before a move or a checkpoint.
  void before_save();

  MSGPACK_DEFINE_MAP(photo_, scratch_, spilled_bytes_);
  FERRY_TRANSIENT(original_, pixels_, changed_);

 private:
  const std::string& original();
  const cv::Mat& pixels();
  [[nodiscard]] cv::Mat reload() const;
  cv::Mat& pixels_to_change();

  ferry::File photo_;
  ferry::File scratch_;
  std::uint64_t spilled_bytes_ = 0;  // If not 0, the scratch file supersedes the photo's pixels.

  // These stay behind in a move, and are loaded again when a handler needs them.
  std::string original_;
  cv::Mat pixels_;
  bool changed_ = false;
};

FERRY_ACTOR(Enhancer, "photo.enhancer", 1, reduce_colours, add_salt, sharpen, add_watermark,
            auto_contrast, denoise, save);

/// Where this process loaded libferry_photo.so from.
std::filesystem::path library_path();

}  // namespace photo
