#pragma once

#include "photo/imaging/metadata.hpp"
#include "photo/imaging/orientation.hpp"

namespace photo {

/// Makes `metadata.xmp` describe a picture that was turned by `turned`, and now has `size`. Its
/// face regions turn too. A packet that needs no change keeps its bytes. Any thread may call it.
void correct_xmp(Metadata& metadata, Orientation turned, cv::Size size);

}  // namespace photo
