// EXIF, IPTC, XMP and colour profiles. Any thread may call these.
#pragma once

#include <string>
#include <string_view>

#include "photo/imaging/survey.hpp"

namespace photo {

/// The EXIF orientation, from 1 to 8. It is 1 if the file has none that can be read.
int orientation(std::string_view file, Format format);

struct Shape {
  int width;
  int height;
  bool grey;
};

/// Gives `result` the metadata of `original`, corrected for an upright picture of `shape`.
void copy_metadata(std::string& result, std::string_view original, Format format, Shape shape);

}  // namespace photo
