#include "photo/enhancer.hpp"

#include <dlfcn.h>

#include "photo/imaging/codec.hpp"
#include "photo/imaging/operations.hpp"
#include "photo/imaging/survey.hpp"

namespace photo {

std::string Enhancer::reduce_colours() {
  photo::reduce_colours(pixels_to_change());
  return ferry::this_actor::where();
}

std::string Enhancer::add_salt(std::uint32_t seed) {
  photo::add_salt(pixels_to_change(), seed);
  return ferry::this_actor::where();
}

std::string Enhancer::sharpen() {
  photo::sharpen(pixels_to_change());
  return ferry::this_actor::where();
}

std::string Enhancer::add_watermark(const std::string& text) {
  photo::add_watermark(pixels_to_change(), text);
  return ferry::this_actor::where();
}

std::string Enhancer::auto_contrast() {
  photo::auto_contrast(pixels_to_change());
  return ferry::this_actor::where();
}

std::string Enhancer::denoise() {
  photo::denoise(pixels_to_change());
  return ferry::this_actor::where();
}

std::string Enhancer::save(ferry::File result, int quality) {
  result.write(encode(pixels(), original(), quality));
  result.close();
  pixels_.release();
  changed_ = false;
  spilled_bytes_ = 0;
  return ferry::this_actor::where();
}

void Enhancer::before_save() {
  if (!changed_) return;
  const auto packed = pack_pixels(pixels_);
  scratch_.write_at(0, packed);
  spilled_bytes_ = packed.size();
  changed_ = false;
}

const std::string& Enhancer::original() {
  // One byte past the limit is enough for decode() to refuse it.
  if (original_.empty()) original_ = photo_.read_at(0, std::min(photo_.size(), max_file_bytes + 1));
  return original_;
}

const cv::Mat& Enhancer::pixels() {
  if (pixels_.empty()) pixels_ = spilled_bytes_ == 0 ? decode(original()) : reload();
  return pixels_;
}

cv::Mat Enhancer::reload() const {
  try {
    return unpack_pixels(scratch_.read_at(0, spilled_bytes_));
  } catch (const BadPhoto&) {
    // A write from another node can fail after it has returned. The photo is not to blame.
    throw ferry::Error(
        ferry::Errc::io,
        "the work in progress could not be stored (check for space in the output folder)");
  }
}

cv::Mat& Enhancer::pixels_to_change() {
  pixels();
  changed_ = true;
  return pixels_;
}

std::filesystem::path library_path() {
  static const char inside_the_library = 0;
  Dl_info library{};
  ::dladdr(&inside_the_library, &library);
  return std::filesystem::absolute(library.dli_fname);
}

}  // namespace photo
