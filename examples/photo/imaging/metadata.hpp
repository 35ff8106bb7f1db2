#pragma once

#include <algorithm>
#include <string>
#include <vector>

#include "photo/imaging/survey.hpp"

namespace photo {

/// All of a photo's file but its pixels. An empty member is something that the photo lacks.
struct Metadata {
  /// Something that only a file of the photo's own format can hold. The format's codec names it.
  struct Extra {
    std::string name;
    std::string bytes;
  };

  Format result_format = Format::jpeg;
  bool is_lossy = false;
  std::string exif;  ///< A TIFF structure with no picture, as JPEG has it after "Exif\0\0".
  std::string xmp;
  std::string iptc;
  std::string colour_profile;
  std::vector<Extra> extras;

  /// What the result cannot keep, each as a noun phrase.
  std::vector<std::string> dropped;
  /// What was wrong with the file, if its picture could be had all the same.
  std::string flaw;

  void drop(const std::string& what) {
    if (std::ranges::count(dropped, what) == 0) dropped.push_back(what);
  }
};

}  // namespace photo
