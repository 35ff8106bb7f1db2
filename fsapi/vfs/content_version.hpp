// How bytes, and one state of a file, are named in the content cache.
#pragma once

#include "fsapi/vfs/status.hpp"

namespace ferry::detail {

inline constexpr std::size_t content_hash_bytes = 20;

/// The raw bytes of a BLAKE2b-160 hash.
using ContentHash = std::string;
ContentHash content_hash(std::string_view bytes);

/// One state of one file on its home. Any change to the file gives it another version.
struct ContentVersion {
  ContentHash name;
  std::uint64_t size = 0;

  static ContentVersion of(const struct stat& status);
  static ContentVersion of(const Status& status);
  bool operator==(const ContentVersion&) const = default;
  FERRY_FIELDS(name, size)
};

}  // namespace ferry::detail
