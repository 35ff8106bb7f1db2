// The segments around a JPEG's pixels, which hold its header and its metadata.
#pragma once

#include "photo/imaging/metadata.hpp"

namespace photo {

Survey survey_jpeg(const Source& source);

/// Fills in `metadata`, and returns whether the picture ends with an end marker.
bool read_jpeg_segments(std::string_view file, Metadata& metadata);

/// The segments that hold `metadata`, to follow a JPEG's start marker.
std::string jpeg_segments_of(const Metadata& metadata);

}  // namespace photo
