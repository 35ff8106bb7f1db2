// HEIC and AVIF, which are one container around two video codecs.
#include <libheif/heif.h>

#include <memory>
#include <opencv2/imgproc.hpp>

#include "photo/imaging/exif_block.hpp"
#include "photo/imaging/formats/formats.hpp"

namespace photo {
namespace {

template <auto Release>
struct Releaser {
  void operator()(auto* object) const { Release(object); }
};
template <class Object, auto Release>
using Owned = std::unique_ptr<Object, Releaser<Release>>;

void check(const heif_error& error) {
  if (error.code == heif_error_Ok) return;
  if (error.subcode == heif_suberror_End_of_data) throw BadPhoto::truncated();
  if (error.code == heif_error_Unsupported_feature || error.code == heif_error_Unsupported_filetype)
    throw BadPhoto::unsupported(std::string("this kind of HEIC or AVIF (") + error.message + ")");
  throw BadPhoto::damaged(error.message);
}

/// libheif does not always tell a file that was cut short from a damaged one.
void require_whole_boxes(const Source& source) {
  // A size of 0 or 1 stands for the rest of the file, or for a longer number.
  for (std::uint64_t at = 0, size = 0; at < source.size(); at += size) {
    size = source.big(at, 4);
    if (size == 1) size = std::uint64_t{source.big(at + 8, 4)} << 32 | source.big(at + 12, 4);
    if (size < 8) return;
    source.require(at, size);
    if (source.bytes(at + 4, 4) == "mdat") return;
  }
}

/// The main picture of a file, which must outlive this.
class Heif {
 public:
  explicit Heif(std::string_view file) {
    [[maybe_unused]] static const auto plug_ins = heif_init(nullptr);
    require_whole_boxes(Source(file));
    check(heif_context_read_from_memory_without_copy(context_.get(), file.data(), file.size(),
                                                     nullptr));
    heif_image_handle* handle = nullptr;
    check(heif_context_get_primary_image_handle(context_.get(), &handle));
    handle_.reset(handle);
  }

  [[nodiscard]] Survey survey() const {
    return {.format = Format::heif,
            .width = static_cast<std::uint32_t>(heif_image_handle_get_width(handle_.get())),
            .height = static_cast<std::uint32_t>(heif_image_handle_get_height(handle_.get())),
            .alpha = heif_image_handle_has_alpha_channel(handle_.get()) != 0};
  }

  void decode(Decoded& decoded) const {
    decoded.pixels = read_pixels();
    read_blocks(decoded.metadata);
    read_colour_space(decoded.metadata);
    note_other_pictures(decoded.metadata);
    // The container says how to turn the pixels, and libheif has done so. EXIF only repeats that,
    // and is left over from an earlier file if it disagrees about which side is the width.
    const cv::Size stored(heif_image_handle_get_ispe_width(handle_.get()),
                          heif_image_handle_get_ispe_height(handle_.get()));
    const bool is_transposed =
        (stored.width - stored.height) * (decoded.pixels.cols > decoded.pixels.rows ? 1 : -1) < 0;
    const auto in_exif = orientation_in(decoded.metadata.exif);
    const bool agrees = stored.width == stored.height || in_exif.transposes() == is_transposed;
    decoded.orientation = agrees ? in_exif : Orientation();
    decoded.is_turned = true;
  }

 private:
  [[nodiscard]] cv::Mat read_pixels() const {
    const bool has_alpha = survey().alpha;
    const Owned<heif_decoding_options, heif_decoding_options_free> options(
        heif_decoding_options_alloc());
    options->convert_hdr_to_8bit = 1;
    heif_image* made = nullptr;
    check(heif_decode_image(handle_.get(), &made, heif_colorspace_RGB,
                            has_alpha ? heif_chroma_interleaved_RGBA : heif_chroma_interleaved_RGB,
                            options.get()));
    const Owned<heif_image, heif_image_release> image(made);
    int step = 0;
    auto* samples = heif_image_get_plane(made, heif_channel_interleaved, &step);
    if (samples == nullptr) throw BadPhoto::damaged("its HEIC or AVIF data cannot be decoded");
    const cv::Mat stored(heif_image_get_height(made, heif_channel_interleaved),
                         heif_image_get_width(made, heif_channel_interleaved),
                         has_alpha ? CV_8UC4 : CV_8UC3, samples, step);
    cv::Mat pixels;
    cv::cvtColor(stored, pixels, has_alpha ? cv::COLOR_RGBA2BGRA : cv::COLOR_RGB2BGR);
    if (heif_image_handle_is_premultiplied_alpha(handle_.get()) != 0) straighten_alpha(pixels);
    return pixels;
  }

  void read_blocks(Metadata& metadata) const {
    const auto* handle = handle_.get();
    std::vector<heif_item_id> blocks(
        heif_image_handle_get_number_of_metadata_blocks(handle, nullptr));
    heif_image_handle_get_list_of_metadata_block_IDs(handle, nullptr, blocks.data(),
                                                     static_cast<int>(blocks.size()));
    for (const auto block : blocks) {
      std::string bytes(heif_image_handle_get_metadata_size(handle, block), '\0');
      check(heif_image_handle_get_metadata(handle, block, bytes.data()));
      const std::string_view type = heif_image_handle_get_metadata_type(handle, block);
      const std::string_view content_type =
          heif_image_handle_get_metadata_content_type(handle, block);
      if (type == "Exif" && bytes.size() >= 4) {
        // It starts with the number of bytes to skip.
        metadata.exif =
            bytes.substr(std::min<std::uint64_t>(4ULL + Source(bytes).big(0, 4), bytes.size()));
      } else if (content_type == "application/rdf+xml") {
        metadata.xmp = bytes;
      } else {
        metadata.drop("the metadata of other kinds than EXIF and XMP");
      }
    }
  }

  void read_colour_space(Metadata& metadata) const {
    auto& profile = metadata.colour_profile;
    profile.resize(heif_image_handle_get_raw_color_profile_size(handle_.get()));
    if (!profile.empty())
      return check(heif_image_handle_get_raw_color_profile(handle_.get(), profile.data()));
    heif_color_profile_nclx* codes = nullptr;
    if (heif_image_handle_get_nclx_color_profile(handle_.get(), &codes).code != heif_error_Ok)
      return;
    const Owned<heif_color_profile_nclx, heif_nclx_color_profile_free> owner(codes);
    const auto curve = codes->transfer_characteristics;
    if (curve == heif_transfer_characteristic_ITU_R_BT_2100_0_PQ ||
        curve == heif_transfer_characteristic_ITU_R_BT_2100_0_HLG) {
      metadata.drop("the HDR tone curve, so the result looks flat");
    } else if (codes->color_primaries >= heif_color_primaries_ITU_R_BT_2020_2_and_2100_0) {
      metadata.drop("the wide colour space, so the result looks paler");
    }
  }

  void note_other_pictures(Metadata& metadata) const {
    const auto* handle = handle_.get();
    if (heif_image_handle_get_number_of_thumbnails(handle) > 0) metadata.drop("the thumbnail");
    if (heif_image_handle_get_number_of_depth_images(handle) > 0) metadata.drop("the depth map");
    if (heif_image_handle_get_number_of_auxiliary_images(
            handle, LIBHEIF_AUX_IMAGE_FILTER_OMIT_ALPHA | LIBHEIF_AUX_IMAGE_FILTER_OMIT_DEPTH) >
        0) {
      metadata.drop("the HDR gain map and the masks");
    }
    if (heif_context_get_number_of_top_level_images(context_.get()) > 1)
      metadata.drop("the pictures other than the main one");
  }

  Owned<heif_context, heif_context_free> context_{heif_context_alloc()};
  Owned<heif_image_handle, heif_image_handle_release> handle_;
};

}  // namespace

const Codec heif_codec{
    [](const Source& source) { return Heif(source.bytes(0, source.size())).survey(); },
    [](std::string_view file, Decoded& decoded) { Heif(file).decode(decoded); }, nullptr};

}  // namespace photo
