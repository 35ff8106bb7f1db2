#include <cstdio>  // jpeglib.h needs it first.
// clang-format off
#include <jpeglib.h>
#include <jerror.h>
// clang-format on

#include <array>
#include <opencv2/imgproc.hpp>

#include "photo/imaging/bytes.hpp"
#include "photo/imaging/formats/formats.hpp"
#include "photo/imaging/formats/jpeg_segments.hpp"
#include "photo/imaging/formats/long_jump.hpp"

namespace photo {
namespace {

/// Takes libjpeg's errors and warnings, in place of standard error.
struct Errors : jpeg_error_mgr {
  Errors() : jpeg_error_mgr() {
    jpeg_std_error(this);
    error_exit = [](j_common_ptr codec) {
      auto& self = *static_cast<Errors*>(codec->err);
      self.format_message(codec, self.message.data());
      std::longjmp(self.on_error, 1);
    };
    emit_message = [](j_common_ptr codec, int level) {
      auto& self = *static_cast<Errors*>(codec->err);
      const int code = self.msg_code;
      if (level >= 0) return;
      self.has_reached_end |= code == JWRN_JPEG_EOF;
      self.lacks_pixels |=
          code == JWRN_HIT_MARKER || code == JWRN_MUST_RESYNC || code == JWRN_HUFF_BAD_CODE;
    };
  }

  std::jmp_buf on_error{};
  std::array<char, JMSG_LENGTH_MAX> message{};
  bool has_reached_end = false;  ///< The decoder has asked for bytes past the end of the file.
  bool lacks_pixels = false;     ///< The decoder has had to make some up.
};

class Decoder {
 public:
  Decoder() { decoder_.err = &errors_; }
  Decoder(const Decoder&) = delete;
  Decoder& operator=(const Decoder&) = delete;
  ~Decoder() { jpeg_destroy_decompress(&decoder_); }

  void decode(std::string_view file, Decoded& decoded) {
    const bool has_end_marker = read_jpeg_segments(file, decoded.metadata);
    if (!returns_normally(errors_.on_error, [&] { read(file, decoded.pixels); })) {
      if (!has_end_marker || errors_.has_reached_end) throw BadPhoto::truncated();
      throw BadPhoto::damaged(errors_.message.data());
    }
    if (!has_end_marker)
      check_whole(file, decoded.metadata);
    else if (errors_.lacks_pixels)
      decoded.metadata.flaw = "the file is damaged inside, so a part of the picture is missing";
    if (decoded.pixels.channels() == 4) convert_cmyk(decoded.pixels);
  }

 private:
  /// It stops at the last pixel, so that whatever follows cannot be taken for segments.
  void read(std::string_view file, cv::Mat& pixels) {
    jpeg_create_decompress(&decoder_);
    jpeg_mem_src(&decoder_, unsigned_bytes(file), file.size());
    jpeg_read_header(&decoder_, TRUE);
    if (decoder_.out_color_space == JCS_RGB) decoder_.out_color_space = JCS_EXT_BGR;
    if (decoder_.out_color_space == JCS_UNKNOWN) ERREXIT(&decoder_, JERR_BAD_J_COLORSPACE);
    decoder_.buffered_image = jpeg_has_multiple_scans(&decoder_);
    jpeg_start_decompress(&decoder_);
    if (decoder_.buffered_image != FALSE) {
      for (int state = 0;
           state != JPEG_REACHED_EOI && (state != JPEG_SCAN_COMPLETED || !has_all_scans());) {
        state = jpeg_consume_input(&decoder_);
      }
      jpeg_start_output(&decoder_, decoder_.input_scan_number);
    }
    pixels.create(static_cast<int>(decoder_.output_height), static_cast<int>(decoder_.output_width),
                  CV_8UC(decoder_.output_components));
    for (int y = 0; y < pixels.rows; ++y) {
      auto* row = pixels.ptr(y);
      jpeg_read_scanlines(&decoder_, &row, 1);
    }
  }

  /// Whether each channel has had its scans, down to the last bit of each coefficient.
  [[nodiscard]] bool has_all_scans() const {
    for (int channel = 0; channel < decoder_.num_components; ++channel) {
      if (decoder_.comp_info[channel].quant_table == nullptr) return false;
      if (decoder_.coef_bits != nullptr &&
          std::ranges::any_of(decoder_.coef_bits[channel], [](int bit) { return bit != 0; })) {
        return false;
      }
    }
    return true;
  }

  /// For a file with no end marker.
  void check_whole(std::string_view file, Metadata& metadata) const {
    // The decoder reads a few bytes ahead of what it needs.
    constexpr std::size_t read_ahead = 16;
    const auto left = errors_.has_reached_end ? 0 : decoder_.src->bytes_in_buffer;
    // Zeros decode as pixels, and a copy that was cut short can leave a file filled up with them.
    const auto zeros = file.size() - 1 - file.find_last_not_of('\0');
    // In arithmetic coding the data may end early on purpose, so nothing tells a cut.
    if (errors_.lacks_pixels || !has_all_scans() || decoder_.arith_code != FALSE ||
        zeros > left + 2 * read_ahead) {
      throw BadPhoto::truncated();
    }
    metadata.flaw = "the file has no end marker, but it has all its pixels";
    if (left > 0) metadata.drop("what follows the picture");
  }

  /// Adobe's programs store the inverse of each ink.
  void convert_cmyk(cv::Mat& pixels) const {
    if (decoder_.saw_Adobe_marker == FALSE) cv::bitwise_not(pixels, pixels);
    for (auto& pixel : cv::Mat_<cv::Vec4b>(pixels)) {
      for (int c = 0; c < 3; ++c) pixel[c] = static_cast<uchar>((pixel[c] * pixel[3] + 127) / 255);
    }
    cv::cvtColor(pixels, pixels, cv::COLOR_RGBA2BGR);
  }

  Errors errors_;
  jpeg_decompress_struct decoder_{};
};

class Encoder {
 public:
  Encoder() { encoder_.err = &errors_; }
  Encoder(const Encoder&) = delete;
  Encoder& operator=(const Encoder&) = delete;
  ~Encoder() {
    jpeg_destroy_compress(&encoder_);
    std::free(bytes_);
  }

  std::string encode(const cv::Mat& pixels, const Metadata& metadata, int quality) {
    if (!returns_normally(errors_.on_error, [&] { write(pixels, quality); }))
      throw BadPhoto(std::string("the result cannot be encoded: ") + errors_.message.data());
    return string_of(bytes_, size_).insert(2, jpeg_segments_of(metadata));
  }

 private:
  void write(const cv::Mat& pixels, int quality) {
    jpeg_create_compress(&encoder_);
    jpeg_mem_dest(&encoder_, &bytes_, &size_);
    encoder_.image_width = pixels.cols;
    encoder_.image_height = pixels.rows;
    encoder_.input_components = pixels.channels();
    encoder_.in_color_space = pixels.channels() == 1 ? JCS_GRAYSCALE : JCS_EXT_BGR;
    jpeg_set_defaults(&encoder_);
    jpeg_set_quality(&encoder_, quality, TRUE);
    encoder_.optimize_coding = TRUE;
    encoder_.write_JFIF_header = FALSE;
    jpeg_start_compress(&encoder_, TRUE);
    for (int y = 0; y < pixels.rows; ++y) {
      auto* row = const_cast<uchar*>(pixels.ptr(y));
      jpeg_write_scanlines(&encoder_, &row, 1);
    }
    jpeg_finish_compress(&encoder_);
  }

  Errors errors_;
  jpeg_compress_struct encoder_{};
  unsigned char* bytes_ = nullptr;
  unsigned long size_ = 0;
};

}  // namespace

const Codec jpeg_codec{
    survey_jpeg, [](std::string_view file, Decoded& decoded) { Decoder().decode(file, decoded); },
    [](const cv::Mat& pixels, const Metadata& metadata, int quality) {
      return Encoder().encode(pixels, metadata, quality);
    }};

}  // namespace photo
