// What a node asks a file's home so that bytes need not cross the link. A query changes nothing and
// needs no lease: a hash or a version decides whether its answer is used.
#pragma once

#include <variant>

#include "fsapi/content/chunker.hpp"
#include "fsapi/vfs/extent.hpp"

namespace ferry::detail::content {

/// The answer is a Recipe for each section. One is empty if the file has another version by now, or
/// if sending it is faster than hashing it.
struct Describe {
  struct Section {
    Ino file = 0;
    ContentHash version;  ///< Empty for whichever the file has.
    std::uint64_t section = 0;
    FERRY_FIELDS(file, version, section)
  };
  std::vector<Section> sections;
  FERRY_FIELDS(sections)
};

/// Names the bytes of the write that is about to be sent with `ticket`. The home holds those that
/// it has, and puts them into that write. The answer is their RangeSet.
struct OfferWrite {
  /// The next `size` bytes. They are at `from` in the home's file `origin`, and `hash` is theirs.
  /// Or with no origin, they are at `from` in the chunk with that hash.
  struct Part {
    std::uint32_t size = 0;
    ContentHash hash;
    Ino origin = 0;
    std::uint64_t from = 0;
    FERRY_FIELDS(size, hash, origin, from)
  };
  Ticket ticket = 0;
  std::uint64_t offset = 0;
  std::vector<Part> parts;
  FERRY_FIELDS(ticket, offset, parts)
};

/// The answer is hash_range() of what the disk has now.
struct HashRange {
  Ino file = 0;
  Range range;
  FERRY_FIELDS(file, range)
};

using Query = std::variant<Describe, OfferWrite, HashRange>;

/// Sends a query to the home. `on_answer` may run at once, or later on any thread.
using AskHome = std::function<void(Query query, std::function<void(Result<Payload>)> on_answer)>;

/// One for each section of `asked`, and empty if the answer has none for it.
inline std::vector<Chunks> recipes_in(const Result<Payload>& answer, std::size_t asked) {
  std::vector<Chunks> recipes;
  const auto decoded =
      answer.and_then([](const Payload& each) { return decode<std::vector<Recipe>>(each.bytes); });
  for (const auto& recipe : decoded.value_or(std::vector<Recipe>()))
    recipes.push_back(recipe.chunks());
  recipes.resize(asked);
  return recipes;
}

/// Bytes of a file that a cache lacks.
struct WantedBytes {
  Ino file = 0;
  std::string name;  ///< The last name in its path.
  ContentVersion version;
  Range range;
};
/// For each WantedBytes, the parts that were found.
using FoundBytes = std::vector<std::vector<Extent>>;

}  // namespace ferry::detail::content
