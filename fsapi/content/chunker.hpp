// Content-defined chunking: bytes are cut where a rolling hash says, so an insertion moves no cut
// but those next to it. Two nodes must cut alike, or they find nothing in common.
#pragma once

#include <functional>
#include <span>

#include "fsapi/vfs/content_version.hpp"
#include "fsapi/vfs/limits.hpp"
#include "fsapi/vfs/range_set.hpp"

namespace ferry::detail::content {

/// The length of the chunk that `bytes` starts with, or 0 if that goes on past their end.
std::size_t chunk_length(std::string_view bytes);

/// A chunk in its file.
struct Chunk {
  Range range;
  ContentHash hash;
  bool operator==(const Chunk&) const = default;
  FERRY_FIELDS(range, hash)
};
using Chunks = std::vector<Chunk>;

bool covers(const Chunks& chunks, Range range);

/// Whether more of the file follows some bytes.
enum class Tail : bool { goes_on, ends };
/// Cuts and hashes `bytes`, which are at `offset` and start a chunk. Unless the file ends with
/// them, it leaves out the unfinished chunk at their end.
Chunks cut(std::uint64_t offset, std::string_view bytes, Tail tail);

// A file's chunks are listed by *section*, so that nobody must hash all of a large file at once.

inline std::uint64_t section_at(std::uint64_t offset) { return offset / limits::section_bytes; }
inline Range range_of_section(std::uint64_t section) {
  return {section * limits::section_bytes, (section + 1) * limits::section_bytes};
}

/// The chunks that overlap one section, as they cross a link.
struct Recipe {
  std::uint64_t offset = 0;
  std::vector<std::uint32_t> sizes;
  std::string hashes;

  static Recipe of(const Chunks& adjoining);
  /// Empty if the recipe is malformed.
  [[nodiscard]] Chunks chunks() const;
  FERRY_FIELDS(offset, sizes, hashes)
};

/// Reads a file as FileHandle::read() does.
using ReadAt = std::function<std::size_t(std::uint64_t offset, std::span<std::byte> buffer)>;
/// A file of this node, open for reading.
struct OwnFile {
  ReadAt read;
  std::uint64_t size = 0;
  std::optional<ContentVersion> version;  ///< Empty unless it is sure to change with the bytes.
};
/// Less than `range` only at the end of the file.
std::string read_range(const ReadAt& read, Range range);
/// One hash for a range of any length, as far as the file reaches.
ContentHash hash_range(const ReadAt& read, Range range);
/// Reads and hashes one section. `size` spares a small file a large buffer.
Recipe make_recipe(const ReadAt& read, std::uint64_t size, std::uint64_t section);

/// How many times as fast as a link of `link_rate` bytes a second this CPU cuts and hashes. It is
/// large for the rate 0, which is that of a link that has not been measured.
double hashing_speed_over(std::uint64_t link_rate);

}  // namespace ferry::detail::content
