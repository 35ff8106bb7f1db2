#pragma once

#include <algorithm>
#include <array>
#include <map>
#include <optional>
#include <string>
#include <string_view>

#include "persistence/base/paths.hpp"

namespace ferry::detail {

/// Whether `words`, which start and end with a space, have the extension of `path`.
inline bool has_extension_in(const std::string& path, std::string_view words) {
  return words.find(" " + extension_of(path) + " ") != std::string_view::npos;
}

/// "image", "audio", "video", "document", or else "*". Mash-up volumes place files by these lists,
/// so a change would hide what users have stored.
inline std::string kind_of(const std::string& path) {
  constexpr std::array<std::pair<std::string_view, std::string_view>, 4> kinds{{
      {"image",
       " arw avif bmp cr2 cr3 dng gif heic heif jpeg jpg jxl nef orf png raf rw2 svg tif"
       " tiff webp "},
      {"audio", " aac aiff flac m4a mp3 oga ogg opus wav wma "},
      {"video", " 3gp avi m4v mkv mov mp4 mpeg mpg mts webm wmv "},
      {"document", " csv doc docx epub md odp ods odt pdf ppt pptx rtf txt xls xlsx "},
  }};
  for (const auto& [kind, extensions] : kinds) {
    if (has_extension_in(path, extensions)) return std::string(kind);
  }
  return "*";
}

/// The entry for the extension of `path`, or else for its kind, or else for "*".
template <class Value>
std::optional<Value> entry_for_type(const std::map<std::string, Value>& types,
                                    const std::string& path) {
  for (const auto& type : {extension_of(path), kind_of(path), std::string("*")}) {
    if (const auto found = types.find(type); found != types.end()) return found->second;
  }
  return std::nullopt;
}

}  // namespace ferry::detail
