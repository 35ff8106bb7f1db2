#include "photo/enhancer.hpp"

#include <dlfcn.h>

#include "photo/imaging/operations.hpp"
#include "photo/imaging/survey.hpp"

namespace photo {

std::string Enhancer::reduce_colours() { return change(photo::reduce_colours); }

std::string Enhancer::add_salt(std::uint32_t seed) {
  return change([&](cv::Mat& pixels) { photo::add_salt(pixels, seed); });
}

std::string Enhancer::sharpen() { return change(photo::sharpen); }

std::string Enhancer::add_watermark(const std::string& text) {
  return change([&](cv::Mat& pixels) { photo::add_watermark(pixels, text); });
}

std::string Enhancer::auto_contrast() { return change(photo::auto_contrast); }
std::string Enhancer::denoise() { return change(photo::denoise); }
std::string Enhancer::brighten() { return change(photo::brighten); }
std::string Enhancer::add_vibrance() { return change(photo::add_vibrance); }

std::vector<std::string> Enhancer::warnings() { return warnings_about(metadata()); }

std::string Enhancer::save(ferry::File result, int quality) {
  const auto& about = metadata();
  const auto& picture = pixels();
  const auto bytes = [&] {
    const CorePlace::Hold core(place());
    return encode(picture, about, quality);
  }();
  pixels_.release();
  place_.reset();
  result.write(bytes);
  result.close();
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

std::string Enhancer::change(const std::function<void(cv::Mat&)>& operation) {
  auto& picture = pixels();
  const CorePlace::Hold core(place());
  operation(picture);
  changed_ = true;
  return ferry::this_actor::where();
}

const CorePlace& Enhancer::place() {
  if (!place_) place_ = std::make_shared<CorePlace>();
  return *place_;
}

cv::Mat Enhancer::decode_photo() {
  // One byte past the limit is enough for decode() to refuse it.
  const auto file = photo_.read_at(0, std::min(photo_.size(), max_file_bytes + 1));
  const CorePlace::Hold core(place());
  auto picture = decode(file);
  metadata_ = std::move(picture.metadata);
  return picture.pixels;
}

const Metadata& Enhancer::metadata() {
  pixels();
  if (!metadata_) decode_photo();
  return *metadata_;
}

cv::Mat& Enhancer::pixels() {
  if (pixels_.empty()) pixels_ = spilled_bytes_ == 0 ? decode_photo() : reload();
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

std::filesystem::path library_path() {
  static const char inside_the_library = 0;
  Dl_info library{};
  ::dladdr(&inside_the_library, &library);
  return std::filesystem::absolute(library.dli_fname);
}

}  // namespace photo
