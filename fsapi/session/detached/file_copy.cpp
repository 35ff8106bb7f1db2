#include "fsapi/session/detached/file_copy.hpp"

#include <xxhash.h>

namespace ferry::detail {

FileChanges::Assumption FileChanges::Assumption::of(std::uint64_t offset, std::string_view bytes) {
  return {{offset, offset + bytes.size()}, XXH3_64bits(bytes.data(), bytes.size())};
}

FileCopy::FileCopy(const CleanBytes& clean, FileChanges changes)
    : clean_size_(clean.size), last_size_(clean.last_size), changes_(std::move(changes)) {
  for (const auto& [offset, bytes] : clean.extents) put(offset, std::as_bytes(std::span(bytes)));
  for (const auto& extent : std::exchange(changes_.writes, {})) {
    put(extent.offset, std::as_bytes(std::span(extent.bytes)));
    dirty_.add(extent.range());
  }
  for (const auto& each : changes_.assumed_bytes) assumed_.add(each.range);
}

void FileCopy::note_read(std::uint64_t offset, std::span<const std::byte> bytes) {
  // The rest is what the task's own changes have made: a hole behind a write, for example.
  const auto old_end = changes_.shortest.value_or(endless);
  const Range old{0, is_changed() ? std::min(old_end, clean_size_.value_or(0)) : endless};
  for (const auto& part : dirty_.outside(Range{offset, offset + bytes.size()}.within(old)))
    put(part.begin, bytes.subspan(part.begin - offset, part.size()));
}

void FileCopy::note_size(std::uint64_t size) {
  last_size_ = size;
  if (is_changed()) return;
  clean_size_ = size;
  known_.remove({size, endless});
}

bool FileCopy::note_append(std::uint64_t offset, std::span<const std::byte> data) {
  if (!is_changed()) note_size(offset);
  if (size() != offset) return false;
  write(offset, data);
  return true;
}

std::optional<std::uint64_t> FileCopy::known_size() const {
  if (changes_.shortest) return changes_.end;
  return clean_size_ ? std::optional(std::max(*clean_size_, dirty_.end())) : std::nullopt;
}

std::optional<std::uint64_t> FileCopy::size() {
  if (!changes_.shortest) changes_.assumed_size = clean_size_;
  return known_size();
}

std::optional<std::size_t> FileCopy::read(std::uint64_t offset, std::span<std::byte> buffer) {
  Range wanted{offset, offset + buffer.size()};
  if (!known_.covers(wanted)) {
    const auto end = size();
    if (!end) return std::nullopt;
    wanted = wanted.within({0, *end});
    if (wanted.empty()) return 0;
    // A hole that the task has made reads as zeros.
    const auto missing = known_.outside(wanted);
    if (!missing.empty() && missing.front().begin < changes_.shortest.value_or(endless)) {
      if (missing.front().begin < clean_size_.value_or(endless)) return std::nullopt;
      changes_.assumed_size = clean_size_;
    }
    std::ranges::fill(buffer.first(wanted.size()), std::byte{});
  }
  assume(wanted);
  for (const auto& part : known_.inside(wanted))
    get(part.begin, buffer.subspan(part.begin - offset, part.size()));
  return wanted.size();
}

// Whole blocks are assumed, so that many small reads make few assumptions.
void FileCopy::assume(Range range) {
  if (dirty_.covers(range) || assumed_.covers(range)) return;
  RangeSet fresh(known_.inside(range.rounded(block_bytes)));
  fresh -= dirty_;
  fresh -= assumed_;
  assumed_ |= fresh;
  for (const auto& [offset, bytes] : extents_of(fresh))
    changes_.assumed_bytes.push_back(FileChanges::Assumption::of(offset, bytes));
}

void FileCopy::write(std::uint64_t offset, std::span<const std::byte> data) {
  if (data.empty()) return;
  put(offset, data);
  dirty_.add({offset, offset + data.size()});
  changes_.end = std::max(changes_.end, offset + data.size());
  last_size_.reset();
}

void FileCopy::truncate(std::uint64_t size) {
  changes_.shortest = std::min(size, changes_.shortest.value_or(endless));
  changes_.end = size;
  known_.remove({size, endless});
  dirty_.remove({size, endless});
  blocks_.erase(blocks_.lower_bound(size), blocks_.end());
  last_size_.reset();
}

void FileCopy::commit() {
  clean_size_ = last_size_ ? last_size_ : known_size();
  dirty_ = assumed_ = {};
  changes_ = {};
}

bool FileCopy::is_dirty() const {
  return is_changed() || !assumed_.empty() || changes_.assumed_size;
}

CleanBytes FileCopy::clean_bytes() const {
  return {extents_of(known_ - dirty_), clean_size_, last_size_};
}

FileChanges FileCopy::changes() const {
  auto all = changes_;
  all.writes = extents_of(dirty_);
  return all;
}

void FileCopy::put(std::uint64_t offset, std::span<const std::byte> bytes) {
  known_.add({offset, offset + bytes.size()});
  while (!bytes.empty()) {
    const auto within = offset % block_bytes;
    const auto piece = bytes.first(std::min<std::uint64_t>(bytes.size(), block_bytes - within));
    auto& block = blocks_.try_emplace(offset - within, block_bytes).first->second;
    std::ranges::copy(piece, block.data() + within);
    offset += piece.size();
    bytes = bytes.subspan(piece.size());
  }
}

void FileCopy::get(std::uint64_t offset, std::span<std::byte> buffer) const {
  while (!buffer.empty()) {
    const auto within = offset % block_bytes;
    const auto count = std::min<std::uint64_t>(buffer.size(), block_bytes - within);
    std::copy_n(blocks_.at(offset - within).data() + within, count, buffer.data());
    offset += count;
    buffer = buffer.subspan(count);
  }
}

std::vector<Extent> FileCopy::extents_of(const RangeSet& ranges) const {
  std::vector<Extent> extents;
  for (const auto& range : ranges.inside()) {
    auto& extent = extents.emplace_back(Extent{range.begin, std::string(range.size(), '\0')});
    get(range.begin, std::as_writable_bytes(std::span(extent.bytes)));
  }
  return extents;
}

}  // namespace ferry::detail
