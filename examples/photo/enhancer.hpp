#pragma once

#include <cstdint>
#include <ferry/ferry.hpp>
#include <filesystem>
#include <functional>
#include <string>

#include "photo/core_queue.hpp"
#include "photo/imaging/codec.hpp"

namespace photo {

/// Enhances one photo. It can be moved between any two messages, and the result stays the same.
/// Pixels reach another node only through its files. Each operation returns where it ran.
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
  std::string brighten();
  std::string add_vibrance();

  /// What the result will lack of the photo, and what is wrong with the photo's file.
  std::vector<std::string> warnings();
  /// Writes the picture to `result`, and starts afresh.
  std::string save(ferry::File result, int quality);

  /// Ferry calls this before a move or a checkpoint.
  void before_save();

  MSGPACK_DEFINE_MAP(photo_, scratch_, spilled_bytes_);
  FERRY_TRANSIENT(metadata_, pixels_, changed_, place_);

 private:
  std::string change(const std::function<void(cv::Mat&)>& operation);
  const CorePlace& place();
  /// Also keeps the photo's metadata.
  cv::Mat decode_photo();
  const Metadata& metadata();
  cv::Mat& pixels();
  [[nodiscard]] cv::Mat reload() const;

  ferry::File photo_;
  ferry::File scratch_;
  std::uint64_t spilled_bytes_ = 0;  // If not 0, the scratch file supersedes the photo's pixels.

  // These stay behind in a move, and are loaded again when a handler needs them.
  std::optional<Metadata> metadata_;
  cv::Mat pixels_;
  bool changed_ = false;
  std::shared_ptr<CorePlace> place_;
};

FERRY_ACTOR(Enhancer, "photo.enhancer", 1, reduce_colours, add_salt, sharpen, add_watermark,
            auto_contrast, denoise, brighten, add_vibrance, warnings, save);

/// Where this process loaded libferry_photo.so from.
std::filesystem::path library_path();

}  // namespace photo
