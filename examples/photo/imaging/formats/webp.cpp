#include <webp/decode.h>
#include <webp/demux.h>
#include <webp/encode.h>
#include <webp/mux.h>

#include <array>
#include <memory>

#include "photo/imaging/bytes.hpp"
#include "photo/imaging/formats/formats.hpp"

namespace photo {
namespace {

using namespace std::string_view_literals;
using Mux = std::unique_ptr<WebPMux, decltype(&WebPMuxDelete)>;

constexpr std::array chunks{std::pair("EXIF", &Metadata::exif), std::pair("XMP ", &Metadata::xmp),
                            std::pair("ICCP", &Metadata::colour_profile)};

BadPhoto undecodable() { return BadPhoto::damaged("its WebP data cannot be decoded"); }

/// The one picture of a file, which must outlive this.
class Webp {
 public:
  explicit Webp(std::string_view file) {
    const Source source(file);
    source.require(8, source.little(4, 4));
    const WebPData data{unsigned_bytes(file), file.size()};
    parts_.reset(WebPDemux(&data));
    WebPIterator frame{};
    if (!parts_ || WebPDemuxGetFrame(parts_.get(), 1, &frame) == 0) throw undecodable();
    if ((WebPDemuxGetI(parts_.get(), WEBP_FF_FORMAT_FLAGS) & ANIMATION_FLAG) != 0)
      throw BadPhoto::unsupported("an animated WebP");
    picture_ = frame.fragment;
    if (WebPGetFeatures(picture_.bytes, picture_.size, &features_) != VP8_STATUS_OK)
      throw undecodable();
  }

  [[nodiscard]] Survey survey() const {
    return {.format = Format::webp,
            .width = static_cast<std::uint32_t>(features_.width),
            .height = static_cast<std::uint32_t>(features_.height),
            .alpha = features_.has_alpha != 0};
  }

  void decode(cv::Mat& pixels, Metadata& metadata) const {
    constexpr int lossless = 2;
    const bool has_alpha = survey().alpha;
    pixels.create(features_.height, features_.width, has_alpha ? CV_8UC4 : CV_8UC3);
    const auto decode_into = has_alpha ? WebPDecodeBGRAInto : WebPDecodeBGRInto;
    if (decode_into(picture_.bytes, picture_.size, pixels.data, pixels.total() * pixels.elemSize(),
                    static_cast<int>(pixels.step)) == nullptr) {
      throw undecodable();
    }
    metadata.is_lossy = features_.format != lossless;
    for (const auto& [name, member] : chunks) {
      if (WebPChunkIterator found{}; WebPDemuxGetChunk(parts_.get(), name, 1, &found) != 0)
        metadata.*member = string_of(found.chunk.bytes, found.chunk.size);
    }
    if (metadata.exif.starts_with("Exif\0\0"sv)) metadata.exif.erase(0, 6);
  }

 private:
  std::unique_ptr<WebPDemuxer, decltype(&WebPDemuxDelete)> parts_{nullptr, WebPDemuxDelete};
  WebPData picture_{};
  WebPBitstreamFeatures features_{};
};

std::string encode_webp(const cv::Mat& pixels, const Metadata& metadata, int quality) {
  const bool has_alpha = pixels.channels() == 4;
  const auto step = static_cast<int>(pixels.step);
  std::uint8_t* bytes = nullptr;
  const auto size =
      metadata.is_lossy
          ? (has_alpha ? WebPEncodeBGRA : WebPEncodeBGR)(pixels.data, pixels.cols, pixels.rows,
                                                         step, static_cast<float>(quality), &bytes)
          : (has_alpha ? WebPEncodeLosslessBGRA : WebPEncodeLosslessBGR)(pixels.data, pixels.cols,
                                                                         pixels.rows, step, &bytes);
  const std::unique_ptr<void, decltype(&WebPFree)> picture_owner(bytes, WebPFree);
  const WebPData picture{bytes, size};
  const Mux mux(size > 0 ? WebPMuxCreate(&picture, 0) : nullptr, WebPMuxDelete);
  bool has_worked = mux != nullptr;
  for (const auto& [name, member] : chunks) {
    const WebPData chunk{unsigned_bytes(metadata.*member), (metadata.*member).size()};
    if (has_worked && chunk.size > 0)
      has_worked = WebPMuxSetChunk(mux.get(), name, &chunk, 0) == WEBP_MUX_OK;
  }
  WebPData whole{};
  if (!has_worked || WebPMuxAssemble(mux.get(), &whole) != WEBP_MUX_OK)
    throw BadPhoto("the result cannot be encoded as WebP");
  const std::unique_ptr<WebPData, decltype(&WebPDataClear)> whole_owner(&whole, WebPDataClear);
  return string_of(whole.bytes, whole.size);
}

}  // namespace

const Codec webp_codec{
    [](const Source& source) { return Webp(source.bytes(0, source.size())).survey(); },
    [](std::string_view file, Decoded& decoded) {
      Webp(file).decode(decoded.pixels, decoded.metadata);
    },
    encode_webp};

}  // namespace photo
