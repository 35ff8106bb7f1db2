// Changes EXIF in place. A maker note holds offsets that only its maker understands, so any library
// that lays the block out anew may break the note. Here no byte moves.
#pragma once

#include "photo/imaging/metadata.hpp"
#include "photo/imaging/orientation.hpp"

namespace photo {

/// Upright if the block has none that can be read.
Orientation orientation_in(std::string_view exif);

/// Makes `metadata.exif` describe a picture that was turned by `turned`, and now has `size`. Its
/// thumbnail is blanked. A block that is too damaged for that is dropped.
void correct_exif(Metadata& metadata, Orientation turned, cv::Size size);

}  // namespace photo
