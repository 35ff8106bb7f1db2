#include <stb/stb_image.h>
#include <stb/stb_image_write.h>

#include <cstdlib>
#include <memory>
#include <opencv2/imgproc.hpp>

#include "photo/imaging/bytes.hpp"
#include "photo/imaging/formats/formats.hpp"

namespace photo {
namespace {

// Where the fields of the two headers are.
enum Field : std::uint8_t {
  pixels_start = 10,
  header_size = 14,
  width = 18,
  height = 22,
  bits = 28,
  compression = 30,
  resolution = 38,
  alpha_mask = 66,
  colour_space = 70,
};

constexpr std::uint32_t basic_header = 40, alpha_header = 56, v5_header = 124;
constexpr std::uint32_t uncompressed = 0, bit_fields = 3;
constexpr std::size_t resolution_bytes = 8;

Survey survey_bmp(const Source& source) {
  const auto header = source.little(header_size, 4);
  if (header < basic_header) throw BadPhoto::unsupported("an OS/2 BMP");
  const auto method = source.little(compression, 4);
  if (method != uncompressed && method != bit_fields)
    throw BadPhoto::unsupported("a compressed BMP");
  // A negative height means that the top row comes first.
  const auto rows = std::llabs(static_cast<std::int32_t>(source.little(height, 4)));
  return {
      .format = Format::bmp,
      .width = source.little(width, 4),
      .height = static_cast<std::uint32_t>(rows),
      .alpha = method == bit_fields && header >= alpha_header && source.little(alpha_mask, 4) != 0};
}

void decode_bmp(std::string_view file, Decoded& decoded) {
  const Source source(file);
  const auto found = survey_bmp(source);
  // stb_image would fill in the missing rows.
  const auto row_size = (std::uint64_t{found.width} * source.little(bits, 2) + 31) / 32 * 4;
  source.require(source.little(pixels_start, 4), row_size * found.height);

  const int channels = found.alpha ? 4 : 3;
  cv::Size size;
  const std::unique_ptr<stbi_uc, decltype(&stbi_image_free)> samples(
      stbi_load_from_memory(unsigned_bytes(file), static_cast<int>(file.size()), &size.width,
                            &size.height, nullptr, channels),
      stbi_image_free);
  if (!samples) throw BadPhoto::damaged("its BMP data cannot be decoded");
  cv::cvtColor(cv::Mat(size, CV_8UC(channels), samples.get()), decoded.pixels,
               found.alpha ? cv::COLOR_RGBA2BGRA : cv::COLOR_RGB2BGR);
  decoded.metadata.extras = {{"resolution", source.bytes(resolution, resolution_bytes)}};
  // "MBED", as a little-endian number.
  if (source.little(header_size, 4) >= v5_header && source.bytes(colour_space, 4) == "DEBM")
    decoded.metadata.drop("the colour profile");
}

std::string encode_bmp(const cv::Mat& pixels, const Metadata& metadata, int /*quality*/) {
  cv::Mat samples;
  cv::cvtColor(pixels, samples, pixels.channels() == 4 ? cv::COLOR_BGRA2RGBA : cv::COLOR_BGR2RGB);
  std::string file;
  const auto append = [](void* target, void* bytes, int size) {
    static_cast<std::string*>(target)->append(static_cast<char*>(bytes), size);
  };
  if (stbi_write_bmp_to_func(append, &file, samples.cols, samples.rows, samples.channels(),
                             samples.data) == 0) {
    throw BadPhoto("the result cannot be encoded as BMP");
  }
  for (const auto& extra : metadata.extras) file.replace(resolution, resolution_bytes, extra.bytes);
  return file;
}

}  // namespace

const Codec bmp_codec{survey_bmp, decode_bmp, encode_bmp};

}  // namespace photo
