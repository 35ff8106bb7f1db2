// In TIFF and camera RAW files, the metadata's tags lie among those that describe the stored
// pixels. These take them out and put them back, with exiv2. Any thread may call them.
#pragma once

#include "photo/imaging/metadata.hpp"

namespace photo {

/// Fills in the EXIF, XMP and IPTC data of `metadata`. What cannot be read is noted as dropped.
void read_tiff_tags(std::string_view file, Metadata& metadata);

/// Adds the EXIF, XMP and IPTC data to a TIFF that has the byte order of that EXIF data.
void write_tiff_tags(std::string& file, const Metadata& metadata);

/// Lays out `metadata.exif` anew, without what keeps it from fitting in a JPEG.
void shrink_exif(Metadata& metadata);

/// The most EXIF data that a JPEG holds.
constexpr std::size_t most_exif_bytes = 65'527;

}  // namespace photo
