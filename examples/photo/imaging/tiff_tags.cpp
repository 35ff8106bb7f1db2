#include "photo/imaging/tiff_tags.hpp"

#include <exiv2/basicio.hpp>
#include <exiv2/exif.hpp>
#include <exiv2/image.hpp>
#include <exiv2/iptc.hpp>
#include <exiv2/version.hpp>
#include <memory>

#include "photo/imaging/bytes.hpp"
#include "photo/imaging/exiv2.hpp"

#if EXIV2_MINOR_VERSION < 28 && defined(EXV_ENABLE_BMFF)
#include <exiv2/bmffimage.hpp>
// Canon's CR3 needs this.
[[maybe_unused]] static const bool reads_bmff = Exiv2::enableBMFF();
#endif

namespace photo {
namespace {

constexpr const char* maker_note = "Exif.Photo.MakerNote";

std::unique_ptr<Exiv2::Image> open(std::string_view file) {
  return std::unique_ptr<Exiv2::Image>(
      Exiv2::ImageFactory::open(unsigned_bytes(file), static_cast<long>(file.size())).release());
}

bool has(const Exiv2::ExifData& exif, const char* key) {
  return exif.findKey(Exiv2::ExifKey(key)) != exif.end();
}

/// Of the tags in the first directory.
bool describes_the_photo(std::string_view tag) {
  return starts_with_any(tag, {"Artist", "Copyright", "DateTime", "DocumentName", "ExifTag",
                               "ExposureTime", "FNumber", "FocalLength", "GPSTag", "HostComputer",
                               "ISOSpeed", "ImageDescription", "Make", "Model", "Orientation",
                               "Rating", "Software", "TimeZoneOffset", "XP"}) &&
         !starts_with_any(tag, {"MakerNoteSafety", "ModelPixel", "ModelTie", "ModelTrans"});
}

/// Removes the tags that describe the old file's own pixels, previews and layers.
void remove_storage_tags(Exiv2::ExifData& exif, Metadata& metadata) {
  if (erase_keys(exif, [](const std::string& key) {
        return starts_with_any(key, {"Exif.Thumbnail.", "Exif.Image2.", "Exif.Image3.",
                                     "Exif.SubImage", "Exif.SubThumb", "Exif.NikonPreview.",
                                     "Exif.SamsungPreview.", "Exif.PanasonicRaw."});
      })) {
    metadata.drop("the previews");
  }
  constexpr std::string_view first = "Exif.Image.";
  erase_keys(exif, [&](const std::string& key) {
    if (!key.starts_with(first) || describes_the_photo(key.substr(first.size()))) return false;
    const auto tag = key.substr(first.size());
    if (tag == "ImageSourceData" || tag == "0x935c")
      metadata.drop("the layers");
    else if (tag == "ImageResources")
      metadata.drop("Photoshop's previews and paths");
    else if (tag == "DNGPrivateData")
      metadata.drop("the camera's private data");
    else if (tag.starts_with("0x") && metadata.result_format == Format::tiff)
      metadata.drop("the TIFF tag " + tag);
    return true;
  });
}

/// exiv2 leaves out large tags by itself, if the whole would not fit in a JPEG.
void set_exif(Metadata& metadata, Exiv2::ExifData& exif, Exiv2::ByteOrder order) {
  const bool had_maker_note = has(exif, maker_note);
  const auto encoded = [&] {
    Exiv2::Blob block;
    // Maker notes hold numbers that exiv2 does not know, and so cannot turn to another byte order.
    Exiv2::ExifParser::encode(block, order == Exiv2::bigEndian ? order : Exiv2::littleEndian, exif);
    return string_of(block.data(), block.size());
  };
  metadata.exif = exif.empty() ? "" : encoded();
  if (metadata.exif.size() > most_exif_bytes) {
    erase_keys(exif, [](const std::string& key) {
      return key == maker_note ||
             !starts_with_any(key, {"Exif.Image.", "Exif.Photo.", "Exif.GPSInfo."});
    });
    metadata.exif = encoded();
  }
  if (metadata.exif.size() > most_exif_bytes) throw std::runtime_error("the EXIF is too large");
  if (!had_maker_note) return;
  Exiv2::ExifData kept;
  Exiv2::ExifParser::decode(kept, unsigned_bytes(metadata.exif), metadata.exif.size());
  if (!has(kept, maker_note)) metadata.drop("the maker notes");
}

std::string bytes_of(const Exiv2::DataBuf& buffer) {
#if EXIV2_MINOR_VERSION >= 28
  return buffer.empty() ? "" : string_of(buffer.c_data(), buffer.size());
#else
  return string_of(buffer.pData_, buffer.size_);
#endif
}

}  // namespace

void read_tiff_tags(std::string_view file, Metadata& metadata) try {
  const Exiv2Lock lock;
  const auto image = open(file);
  image->readMetadata();
  metadata.xmp = image->xmpData().xmpPacket();
  metadata.iptc = bytes_of(Exiv2::IptcParser::encode(image->iptcData()));
  remove_storage_tags(image->exifData(), metadata);
  set_exif(metadata, image->exifData(), image->byteOrder());
} catch (const std::exception&) {
  metadata.exif.clear();
  metadata.drop("the EXIF data, which cannot be read");
}

void shrink_exif(Metadata& metadata) try {
  const Exiv2Lock lock;
  Exiv2::ExifData exif;
  const auto block = metadata.exif;
  set_exif(metadata, exif, Exiv2::ExifParser::decode(exif, unsigned_bytes(block), block.size()));
  metadata.drop("the largest EXIF tags");
} catch (const std::exception&) {
  metadata.exif.clear();
  metadata.drop("the EXIF data, which is too large");
}

void write_tiff_tags(std::string& file, const Metadata& metadata) try {
  if (metadata.exif.empty() && metadata.xmp.empty() && metadata.iptc.empty()) return;
  const Exiv2Lock lock;
  const auto image = open(file);
  image->readMetadata();
  Exiv2::ExifData exif;
  if (!metadata.exif.empty())
    Exiv2::ExifParser::decode(exif, unsigned_bytes(metadata.exif), metadata.exif.size());
  for (const auto& entry : exif) image->exifData().add(entry);
  if (!metadata.iptc.empty())
    Exiv2::IptcParser::decode(image->iptcData(), unsigned_bytes(metadata.iptc),
                              metadata.iptc.size());
  if (!metadata.xmp.empty()) {
    image->setXmpPacket(metadata.xmp.substr(0, metadata.xmp.rfind('>') + 1));
    image->writeXmpFromPacket(true);
  }
  image->writeMetadata();
  file = string_of(image->io().mmap(), image->io().size());
} catch (const std::exception& error) {
  throw BadPhoto(std::string("its metadata cannot be kept: ") + error.what() +
                 " (save a copy without metadata)");
}

}  // namespace photo
