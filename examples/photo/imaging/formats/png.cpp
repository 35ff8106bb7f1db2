#include <png.h>
#include <zlib.h>

#include <bit>
#include <cstring>
#include <span>
#include <sstream>

#include "photo/imaging/bytes.hpp"
#include "photo/imaging/formats/formats.hpp"
#include "photo/imaging/formats/long_jump.hpp"

namespace photo {
namespace {

using namespace std::string_view_literals;

/// libpng passes these through as they are, as it does the chunks that it does not know. The first
/// two mean something here, and the rest say how to show the samples, and when they were made.
constexpr auto verbatim_chunks =
    "acTL\0eXIf\0gAMA\0cHRM\0sRGB\0cICP\0mDCV\0cLLI\0pHYs\0oFFs\0tIME\0"sv;
constexpr const char* xmp_keyword = "XML:com.adobe.xmp";
/// Before the keyword in the name of an Extra that is text. Any other is named after its chunk.
constexpr std::string_view utf8_text = "iTXt ", latin1_text = "tEXt ";

void pass_through_verbatim_chunks(png_structp png) {
  png_set_keep_unknown_chunks(png, PNG_HANDLE_CHUNK_ALWAYS, nullptr, 0);
  png_set_keep_unknown_chunks(png, PNG_HANDLE_CHUNK_ALWAYS, unsigned_bytes(verbatim_chunks),
                              static_cast<int>(verbatim_chunks.size() / 5));
}

/// Takes libpng's errors and warnings, in place of standard error.
struct Errors {
  static void on_error(png_structp png, const char* message) {
    static_cast<Errors*>(png_get_error_ptr(png))->message = message;
    png_longjmp(png, 1);
  }
  static void on_warning(png_structp png, const char* message) {
    static_cast<Errors*>(png_get_error_ptr(png))->doubts_profile |=
        std::string_view(message).starts_with("iCCP");
  }

  std::string message;
  bool doubts_profile = false;
};

/// ImageMagick's form for binary metadata: a name, a length, and lines of hexadecimal digits.
std::string from_raw_profile(const std::string& text) {
  std::istringstream words(text);
  std::string digits, bytes;
  words >> digits >> digits;
  while (words >> digits) {
    for (std::size_t at = 0; at + 1 < digits.size(); at += 2)
      bytes += static_cast<char>(std::strtol(digits.substr(at, 2).c_str(), nullptr, 16));
  }
  return bytes;
}

std::string without_exif_mark(std::string exif) {
  return exif.starts_with("Exif\0\0"sv) ? exif.erase(0, 6) : exif;
}

class Decoder {
 public:
  /// Reads as far as the pixels.
  explicit Decoder(const Source& source) : source_(source) {
    if (png_.info == nullptr) throw std::bad_alloc();
    run([&] {
      png_set_read_fn(png_.reader, this, on_read);
      png_set_user_limits(png_.reader, PNG_UINT_31_MAX, PNG_UINT_31_MAX);
      png_set_option(png_.reader, PNG_SKIP_sRGB_CHECK_PROFILE, PNG_OPTION_ON);
      pass_through_verbatim_chunks(png_.reader);
      png_read_info(png_.reader, png_.info);
    });
  }

  [[nodiscard]] Survey survey() const {
    for (const auto& [name, bytes] : chunks()) {
      if (name == "acTL" && Source(bytes).big(0, 4) > 1)
        throw BadPhoto::unsupported("an animated PNG");
    }
    return {.format = Format::png,
            .width = png_get_image_width(png_.reader, png_.info),
            .height = png_get_image_height(png_.reader, png_.info),
            .alpha = (png_get_color_type(png_.reader, png_.info) & PNG_COLOR_MASK_ALPHA) != 0 ||
                     png_get_valid(png_.reader, png_.info, PNG_INFO_tRNS) != 0};
  }

  void decode(Decoded& decoded) {
    const auto found = survey();
    auto& pixels = decoded.pixels;
    run([&] {
      png_set_expand(png_.reader);
      png_set_bgr(png_.reader);
      if (found.alpha) png_set_gray_to_rgb(png_.reader);
      if (std::endian::native == std::endian::little) png_set_swap(png_.reader);
      int passes = png_set_interlace_handling(png_.reader);
      png_read_update_info(png_.reader, png_.info);
      const int depth = png_get_bit_depth(png_.reader, png_.info) == 16 ? CV_16U : CV_8U;
      pixels.create(static_cast<int>(found.height), static_cast<int>(found.width),
                    CV_MAKETYPE(depth, png_get_channels(png_.reader, png_.info)));
      for (; passes > 0; --passes) {
        for (int y = 0; y < pixels.rows; ++y) png_read_row(png_.reader, pixels.ptr(y), nullptr);
      }
      png_read_end(png_.reader, png_.info);
    });
    take_texts(decoded.metadata);
    take_chunks(decoded.metadata);
  }

 private:
  struct Handles {
    explicit Handles(Errors& errors)
        : reader(png_create_read_struct(PNG_LIBPNG_VER_STRING, &errors, Errors::on_error,
                                        Errors::on_warning)),
          info(png_create_info_struct(reader)) {}
    Handles(const Handles&) = delete;
    Handles& operator=(const Handles&) = delete;
    ~Handles() { png_destroy_read_struct(&reader, &info, nullptr); }

    png_structp reader;
    png_infop info;
  };

  static void on_read(png_structp png, png_bytep buffer, std::size_t size) {
    auto& self = *static_cast<Decoder*>(png_get_io_ptr(png));
    try {
      self.source_.bytes(self.position_, size).copy(reinterpret_cast<char*>(buffer), size);
      self.position_ += size;
    } catch (const std::exception&) {
      self.read_failure_ = std::current_exception();
    }
    if (self.read_failure_) png_error(png, "");
  }

  template <class Calls>
  void run(const Calls& calls) {
    if (returns_normally(png_jmpbuf(png_.reader), calls)) return;
    if (read_failure_) std::rethrow_exception(read_failure_);
    throw BadPhoto::damaged(errors_.message);
  }

  [[nodiscard]] std::vector<Metadata::Extra> chunks() const {
    png_unknown_chunkp list = nullptr;
    const std::size_t count = png_get_unknown_chunks(png_.reader, png_.info, &list);
    std::vector<Metadata::Extra> found;
    for (const auto& chunk : std::span(list, count))
      found.push_back({string_of(chunk.name, 4), string_of(chunk.data, chunk.size)});
    return found;
  }

  void take_texts(Metadata& metadata) const {
    png_textp list = nullptr;
    const std::size_t count = png_get_text(png_.reader, png_.info, &list, nullptr);
    for (const auto& entry : std::span(list, count)) {
      const std::string keyword = entry.key;
      const std::string text = entry.text != nullptr ? entry.text : "";
      if (keyword == xmp_keyword) {
        metadata.xmp = text;
      } else if (keyword == "Raw profile type xmp") {
        metadata.xmp = from_raw_profile(text);
      } else if (keyword == "Raw profile type exif" || keyword == "Raw profile type APP1") {
        metadata.exif = without_exif_mark(from_raw_profile(text));
      } else if (!keyword.starts_with("exif:")) {  // ImageMagick's copies of single EXIF tags.
        const auto kind = entry.compression >= PNG_ITXT_COMPRESSION_NONE ? utf8_text : latin1_text;
        metadata.extras.push_back({std::string(kind) + keyword, text});
      }
    }
  }

  void take_chunks(Metadata& metadata) const {
    for (auto& chunk : chunks()) {
      // A small last letter says that a chunk stays true when the pixels change.
      const bool stays_true = std::islower(static_cast<unsigned char>(chunk.name.back())) != 0 ||
                              verbatim_chunks.find(chunk.name) != std::string_view::npos;
      if (chunk.name == "eXIf") metadata.exif = without_exif_mark(chunk.bytes);
      // These belong to an animation of one frame, and to Apple's index of the stored pixels.
      else if (chunk.name == "acTL" || chunk.name == "fcTL" || chunk.name == "iDOT")
        continue;
      else if (stays_true)
        metadata.extras.push_back(std::move(chunk));
      else
        metadata.drop("the PNG chunk " + chunk.name);
    }
    png_charp name = nullptr;
    int compression = 0;
    png_bytep profile = nullptr;
    png_uint_32 size = 0;
    if (png_get_iCCP(png_.reader, png_.info, &name, &compression, &profile, &size) != 0)
      metadata.colour_profile = string_of(profile, size);
    else if (errors_.doubts_profile)
      metadata.drop("the colour profile, which is damaged");
  }

  const Source& source_;
  std::uint64_t position_ = 0;
  std::exception_ptr read_failure_;
  Errors errors_;
  Handles png_{errors_};
};

class Encoder {
 public:
  Encoder() = default;
  Encoder(const Encoder&) = delete;
  Encoder& operator=(const Encoder&) = delete;
  ~Encoder() { png_destroy_write_struct(&png_, &info_); }

  std::string encode(const cv::Mat& pixels, const Metadata& metadata, bool is_quick) {
    if (info_ == nullptr) throw std::bad_alloc();
    const bool has_worked = returns_normally(png_jmpbuf(png_), [&] {
      png_set_write_fn(png_, &bytes_, on_write, [](png_structp) {});
      png_set_benign_errors(png_, 1);
      png_set_compression_level(png_, is_quick ? Z_BEST_SPEED : 3);
      if (is_quick) png_set_compression_strategy(png_, Z_RLE);
      if (is_quick) png_set_filter(png_, PNG_FILTER_TYPE_BASE, PNG_FILTER_SUB);
      const int type = pixels.channels() == 1   ? PNG_COLOR_TYPE_GRAY
                       : pixels.channels() == 3 ? PNG_COLOR_TYPE_RGB
                                                : PNG_COLOR_TYPE_RGB_ALPHA;
      png_set_IHDR(png_, info_, pixels.cols, pixels.rows, pixels.depth() == CV_16U ? 16 : 8, type,
                   PNG_INTERLACE_NONE, PNG_COMPRESSION_TYPE_BASE, PNG_FILTER_TYPE_BASE);
      write_header(metadata);
      png_set_bgr(png_);
      if (std::endian::native == std::endian::little) png_set_swap(png_);
      for (int y = 0; y < pixels.rows; ++y) png_write_row(png_, pixels.ptr(y));
      png_write_end(png_, nullptr);
    });
    if (!has_worked) throw BadPhoto("the result cannot be encoded: " + errors_.message);
    return std::move(bytes_);
  }

 private:
  static void on_write(png_structp png, png_bytep bytes, std::size_t size) {
    static_cast<std::string*>(png_get_io_ptr(png))->append(reinterpret_cast<char*>(bytes), size);
  }

  void write_header(const Metadata& metadata) {
    if (const auto& profile = metadata.colour_profile; !profile.empty()) {
      png_set_option(png_, PNG_SKIP_sRGB_CHECK_PROFILE, PNG_OPTION_ON);
      png_set_iCCP(png_, info_, "ICC profile", PNG_COMPRESSION_TYPE_BASE, unsigned_bytes(profile),
                   profile.size());
    }
    if (!metadata.xmp.empty()) add_text(true, xmp_keyword, metadata.xmp);
    for (const auto& [name, bytes] : metadata.extras) {
      if (name.size() > 4) add_text(name.starts_with(utf8_text), &name[utf8_text.size()], bytes);
    }
    png_write_info(png_, info_);
    for (const auto& [name, bytes] : metadata.extras) {
      if (name.size() == 4) write_chunk(name, bytes);
    }
    if (!metadata.exif.empty()) write_chunk("eXIf", metadata.exif);
  }

  void add_text(bool is_utf8, const char* keyword, const std::string& text) {
    const png_text entry{
        .compression = is_utf8 ? PNG_ITXT_COMPRESSION_NONE : PNG_TEXT_COMPRESSION_NONE,
        .key = const_cast<char*>(keyword),
        .text = const_cast<char*>(text.c_str())};
    png_set_text(png_, info_, &entry, 1);
  }

  void write_chunk(std::string_view name, std::string_view bytes) {
    png_write_chunk(png_, unsigned_bytes(name), unsigned_bytes(bytes), bytes.size());
  }

  Errors errors_;
  png_structp png_ = png_create_write_struct(PNG_LIBPNG_VER_STRING, &errors_, Errors::on_error,
                                             Errors::on_warning);
  png_infop info_ = png_create_info_struct(png_);
  std::string bytes_;
};

}  // namespace

const Codec png_codec{
    [](const Source& source) { return Decoder(source).survey(); },
    [](std::string_view file, Decoded& decoded) { Decoder(Source(file)).decode(decoded); },
    [](const cv::Mat& pixels, const Metadata& metadata, int /*quality*/) {
      return Encoder().encode(pixels, metadata, false);
    }};

std::string encode_png_quickly(const cv::Mat& pixels) { return Encoder().encode(pixels, {}, true); }

}  // namespace photo
