#pragma once

#include <set>
#include <unordered_map>

#include "fsapi/content/chunker.hpp"

namespace ferry::detail::content {

/// Where chunks are in a few files that another file is expected to resemble. Only the sections
/// near the place of interest are indexed, so the files may have any size.
class ChunkIndex {
 public:
  struct Place {
    Ino file = 0;
    std::uint64_t offset = 0;
  };

  /// The sections of `file` that are near `offset`, and have not been added in full.
  [[nodiscard]] std::vector<std::uint64_t> lacking(Ino file, std::uint64_t size,
                                                   std::uint64_t offset) const;
  /// `is_all` says that the section need not be added again.
  void add(Ino file, std::uint64_t section, const Chunks& chunks, bool is_all);
  /// Null if the chunk is in none of the sections.
  [[nodiscard]] const Place* find(const ContentHash& hash) const;

 private:
  std::unordered_map<ContentHash, Place> places_;
  std::set<std::pair<Ino, std::uint64_t>> added_;
};

}  // namespace ferry::detail::content
