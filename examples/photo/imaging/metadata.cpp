#include "photo/imaging/metadata.hpp"

#include <algorithm>
#include <exiv2/basicio.hpp>
#include <exiv2/error.hpp>
#include <exiv2/exif.hpp>
#include <exiv2/image.hpp>
#include <exiv2/version.hpp>
#include <memory>
#include <mutex>

#include "photo/imaging/formats/container.hpp"

namespace photo {
namespace {

using Image = std::unique_ptr<Exiv2::Image>;
using Keys = std::initializer_list<std::string_view>;

/// exiv2 keeps one table of XMP namespaces for the process. It is not safe to share, and prefixes
/// left in it by one photo would change the bytes of the next, so each user gets a fresh one.
class Exiv2Turn {
 public:
  Exiv2Turn() {
    Exiv2::LogMsg::setLevel(Exiv2::LogMsg::mute);
    Exiv2::XmpParser::initialize();
  }
  ~Exiv2Turn() { Exiv2::XmpParser::terminate(); }

 private:
  static inline std::mutex mutex;
  std::scoped_lock<std::mutex> lock_{mutex};
};

const Exiv2::byte* raw(std::string_view bytes) {
  return reinterpret_cast<const Exiv2::byte*>(bytes.data());
}

Image open(std::string_view file) {
  return Image(Exiv2::ImageFactory::open(raw(file), static_cast<long>(file.size())).release());
}

/// Viewers show a photo whose metadata is damaged, so this returns whatever could be read.
Image read(std::string_view file, Format format) {
  auto image = open(file);
  try {
    image->readMetadata();
    if (const auto exif = format == Format::png ? png_chunk(file, "eXIf") : ""; !exif.empty()) {
      image->exifData().clear();  // A text chunk may have held an older copy.
      image->setByteOrder(Exiv2::ExifParser::decode(image->exifData(), raw(exif), exif.size()));
    }
  } catch (const std::exception&) {
    return image;
  }
  return image;
}

bool starts_with_any(const std::string& key, Keys prefixes) {
  return std::ranges::any_of(prefixes, [&](auto prefix) { return key.starts_with(prefix); });
}

template <class Data, class Predicate>
void erase_keys(Data& entries, Predicate unwanted) {
  for (auto entry = entries.begin(); entry != entries.end();) {
    entry = unwanted(entry->key()) ? entries.erase(entry) : std::next(entry);
  }
}

template <class Data, class Value>
void update(Data& entries, Keys keys, const Value& value) {
  for (auto& entry : entries) {
    if (std::ranges::find(keys, entry.key()) != keys.end()) entry = value;
  }
}

/// In a TIFF the EXIF tags share a directory with those that describe the old strips and layers.
bool describes_tiff_storage(const std::string& key) {
  return key.starts_with("Exif.Image.") &&
         !starts_with_any(
             key.substr(std::string_view("Exif.Image.").size()),
             {"Artist", "Copyright", "DateTime", "DocumentName", "HostComputer", "ImageDescription",
              "Make", "Model", "Orientation", "Rating", "Software", "XP"});
}

void correct(Exiv2::ExifData& exif, Format format, Shape shape) {
  erase_keys(exif, [&](const std::string& key) {
    return starts_with_any(key, {"Exif.Thumbnail.", "Exif.Image2.", "Exif.Image3.", "Exif.SubImage",
                                 "Exif.SubThumb", "Exif.NikonPreview.", "Exif.SamsungPreview."}) ||
           (format == Format::tiff && describes_tiff_storage(key));
  });
  update(exif, {"Exif.Image.Orientation"}, std::uint16_t{1});
  update(exif, {"Exif.Image.ImageWidth", "Exif.Photo.PixelXDimension"}, std::uint32_t(shape.width));
  update(exif, {"Exif.Image.ImageLength", "Exif.Photo.PixelYDimension"},
         std::uint32_t(shape.height));
}

void correct(Exiv2::XmpData& xmp, Shape shape) {
  // These point to previews, videos and gain maps that the result does not have.
  erase_keys(xmp, [](const std::string& key) {
    return starts_with_any(
        key, {"Xmp.xmp.Thumbnails", "Xmp.xmpNote.HasExtendedXMP", "Xmp.GCamera.MicroVideo",
              "Xmp.GCamera.MotionPhoto", "Xmp.Container.", "Xmp.GContainer.", "Xmp.hdrgm."});
  });
  update(xmp, {"Xmp.tiff.Orientation"}, std::string("1"));
  update(xmp, {"Xmp.tiff.ImageWidth", "Xmp.exif.PixelXDimension"}, std::to_string(shape.width));
  update(xmp, {"Xmp.tiff.ImageLength", "Xmp.exif.PixelYDimension"}, std::to_string(shape.height));
}

std::string_view colour_profile(Exiv2::Image& image) {
#if EXIV2_MAJOR_VERSION > 0 || EXIV2_MINOR_VERSION >= 28
  const auto& profile = image.iccProfile();
  return profile.empty() ? "" : std::string_view(profile.c_str(), profile.size());
#else
  const auto& profile = *image.iccProfile();
  return {reinterpret_cast<const char*>(profile.pData_), static_cast<std::size_t>(profile.size_)};
#endif
}

/// A CMYK profile, for one, does not fit pixels that were decoded to RGB.
bool fits(std::string_view profile, Shape shape) {
  constexpr std::size_t colour_space_at = 16;
  return profile.size() > colour_space_at &&
         profile.substr(colour_space_at).starts_with(shape.grey ? "GRAY" : "RGB ");
}

void set_colour_profile(Exiv2::Image& image, std::string_view profile) {
#if EXIV2_MAJOR_VERSION > 0 || EXIV2_MINOR_VERSION >= 28
  image.setIccProfile({raw(profile), profile.size()}, false);
#else
  Exiv2::DataBuf copy(raw(profile), static_cast<long>(profile.size()));
  image.setIccProfile(copy, false);
#endif
}

std::string content(Exiv2::BasicIo& io) {
  return {reinterpret_cast<const char*>(io.mmap()), io.size()};
}

}  // namespace

int orientation(std::string_view file, Format format) {
  if (format == Format::bmp) return 1;
  const Exiv2Turn turn;
  const auto image = read(file, format);
  const auto tag = image->exifData().findKey(Exiv2::ExifKey("Exif.Image.Orientation"));
  const auto value = tag != image->exifData().end() && tag->count() > 0 ? tag->toFloat() : 1;
  return value >= 1 && value <= 8 ? static_cast<int>(value) : 1;
}

void copy_metadata(std::string& result, std::string_view original, Format format, Shape shape) {
  if (format == Format::bmp) return;
  const Exiv2Turn turn;
  const auto from = read(original, format);
  correct(from->exifData(), format, shape);
  correct(from->xmpData(), shape);
  // Maker notes hold numbers that exiv2 does not know and so cannot turn around.
  const auto order = from->byteOrder() == Exiv2::bigEndian ? Exiv2::bigEndian : Exiv2::littleEndian;

  const auto to = open(result);
  to->readMetadata();
  if (format != Format::tiff) to->setByteOrder(order);
  // exiv2 would put a PNG's EXIF in a text chunk that few programs read.
  Exiv2::Blob png_exif;
  if (format != Format::png) {
    for (const auto& entry : from->exifData()) to->exifData().add(entry);
  } else if (!from->exifData().empty()) {
    Exiv2::ExifParser::encode(png_exif, order, from->exifData());
  }
  to->iptcData() = from->iptcData();
  for (const auto& entry : from->xmpData()) to->xmpData().add(entry);
  if (format == Format::jpeg) to->setComment(from->comment());
  if (const auto profile = colour_profile(*from); fits(profile, shape))
    set_colour_profile(*to, profile);
  to->writeMetadata();
  result = content(to->io());
  if (!png_exif.empty())
    add_png_chunk(result, "eXIf", std::string(png_exif.begin(), png_exif.end()));
}

}  // namespace photo
