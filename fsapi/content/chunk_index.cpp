#include "fsapi/content/chunk_index.hpp"

namespace ferry::detail::content {

// The window moves in steps of half its reach, so that sections are asked for several at a time.
std::vector<std::uint64_t> ChunkIndex::lacking(Ino file, std::uint64_t size,
                                               std::uint64_t offset) const {
  constexpr auto reach = limits::basis_reach_bytes;
  const auto near = Range{offset - std::min(offset, reach), offset + reach}.rounded(reach / 2);
  std::vector<std::uint64_t> sections;
  for (auto at = near.begin; at < std::min(near.end, size); at += limits::section_bytes) {
    if (!added_.contains({file, section_at(at)})) sections.push_back(section_at(at));
  }
  return sections;
}

void ChunkIndex::add(Ino file, std::uint64_t section, const Chunks& chunks, bool is_all) {
  if (places_.size() + added_.size() > limits::indexed_chunks) *this = {};
  for (const auto& [range, hash] : chunks) places_[hash] = {file, range.begin};
  if (is_all) added_.emplace(file, section);
}

const ChunkIndex::Place* ChunkIndex::find(const ContentHash& hash) const {
  const auto found = places_.find(hash);
  return found != places_.end() ? &found->second : nullptr;
}

}  // namespace ferry::detail::content
