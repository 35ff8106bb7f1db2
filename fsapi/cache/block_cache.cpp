#include "fsapi/cache/block_cache.hpp"

#include <cstring>

#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

using limits::block_bytes;

/// Roughly what the maps and lists spend on a block.
constexpr std::size_t bookkeeping_bytes = 256;

Range range_of(std::uint64_t block) { return {block * block_bytes, (block + 1) * block_bytes}; }

/// Calls `visit(block, offset in the block, part of the span)` for each block that `span` covers.
template <class Span, class Visit>
void for_each_block(std::uint64_t offset, Span span, Visit visit) {
  while (!span.empty()) {
    const auto start = static_cast<std::size_t>(offset % block_bytes);
    const auto part = span.first(std::min(span.size(), block_bytes - start));
    visit(offset / block_bytes, start, part);
    offset += part.size();
    span = span.subspan(part.size());
  }
}

}  // namespace

Result<std::size_t> BlockCache::read(std::uint64_t offset, std::span<std::byte> buffer) {
  const auto size =
      static_cast<std::size_t>(Range{offset, offset + buffer.size()}.within({0, size_}).size());
  copy(offset, buffer.first(size), true);
  return size;
}

Result<> BlockCache::write(std::uint64_t offset, std::span<const std::byte> data) {
  put(offset, data);
  dirty_.add({offset, offset + data.size()});
  size_ = std::max(size_, offset + data.size());
  return {};
}

void BlockCache::fill(const Grant& grant) {
  for (const auto& range : grant.stale.inside()) drop(range);
  if (grant.size) {
    // The grant was read from the disk before the writes that are still on their way there.
    size_ = std::max(*grant.size, dirty_.end());
    for (const auto& sent : sent_) size_ = std::max(size_, sent.end());
  }
  if (grant.read_failure || grant.fetched.empty()) return;

  RangeSet fresh;
  for (const auto& fetched : grant.fetched.inside({0, size_})) {
    fresh |= RangeSet(valid_.outside(fetched));
  }
  for (const auto& sent : sent_) fresh -= sent;
  for (const auto& extent : grant.data) {
    for (const auto& part : fresh.inside(extent.range())) {
      put(part.begin,
          std::as_bytes(std::span(extent.bytes)).subspan(part.begin - extent.offset, part.size()));
      fresh.remove(part);
    }
  }
  // What is left lies between the end of the disk's file and a write of ours beyond it.
  for (const auto& hole : fresh.inside()) zero(hole);
}

void BlockCache::patch(const Extent& extent) {
  put(extent.offset, std::as_bytes(std::span(extent.bytes)));
  size_ = std::max(size_, extent.range().end);
}

void BlockCache::drop(Range range) {
  valid_.remove(range);
  auto block = blocks_.lower_bound(range.begin / block_bytes);
  while (block != blocks_.end() && range_of(block->first).begin < range.end) {
    block = valid_.touches(range_of(block->first)) ? std::next(block) : erase(block);
  }
}

bool BlockCache::wants_write_back() const {
  return dirty_.bytes() >= limits::write_back_bytes || dirty_.count() >= limits::tracked_ranges ||
         (is_dirty() && budget_.excess(*this) > 2 * limits::atomic_bytes);
}

bool BlockCache::is_congested() const {
  const bool starved = budget_.excess(*this) > 2 * limits::atomic_bytes;
  return unstored_bytes() >= (starved ? 1 : limits::unstored_bytes);
}

std::vector<Extent> BlockCache::take_dirty(const RangeSet& ranges) {
  const auto taken = dirty_ & ranges;
  dirty_ -= taken;
  if (!taken.empty()) note_sent(taken);
  return extents_of(taken);
}

std::vector<Extent> BlockCache::extents_of(const RangeSet& ranges) {
  std::vector<Extent> extents;
  for (const auto& range : ranges.inside()) {
    auto& extent = extents.emplace_back(Extent{range.begin, std::string(range.size(), '\0')});
    copy(range.begin, std::as_writable_bytes(std::span(extent.bytes)), false);
  }
  return extents;
}

RangeSet BlockCache::unstored() const {
  auto ranges = dirty_;
  for (const auto& sent : sent_) ranges |= sent;
  return ranges;
}

BlockCache::Image BlockCache::save() {
  const auto carried = valid_.first(limits::carried_bytes) | (unstored() & valid_);
  return {size_, extents_of(carried), dirty_, sent_};
}

void BlockCache::restore(const Image& image) {
  for (const auto& extent : image.bytes) patch(extent);
  size_ = image.size;
  dirty_ = image.dirty & valid_;
  for (const auto& sent : image.sent) note_sent(sent);
}

void BlockCache::note_sent(const RangeSet& ranges) {
  sent_.push_back(ranges);
  sent_bytes_ += ranges.bytes();
  budget_.add_sent(ranges.bytes());
}

void BlockCache::stored() {
  if (sent_.empty()) return;
  sent_bytes_ -= sent_.front().bytes();
  budget_.remove_sent(sent_.front().bytes());
  sent_.pop_front();
}

void BlockCache::clear() {
  drop(everything);
  dirty_ = {};
  sent_.clear();
  // A cache that is empty may be destroyed without the budget's lock.
  if (sent_bytes_ > 0) budget_.remove_sent(std::exchange(sent_bytes_, 0));
}

bool BlockCache::try_evict(std::uint64_t block) {
  const auto range = range_of(block);
  if (dirty_.touches(range) || is_being_stored(range)) return false;
  drop(range);
  return true;
}

bool BlockCache::is_being_stored(Range range) const {
  return std::ranges::any_of(sent_, [&](const RangeSet& sent) { return sent.touches(range); });
}

void BlockCache::put(std::uint64_t offset, std::span<const std::byte> data) {
  for_each_block(offset, data, [&](std::uint64_t number, std::size_t start, auto part) {
    const auto [found, is_new] = blocks_.try_emplace(number);
    auto& block = found->second;
    if (is_new) block.entry = budget_.add(*this, number);
    budget_.memory().extend(block.bytes, start + part.size());
    std::memcpy(block.bytes.data() + start, part.data(), part.size());
    budget_.resize(block.entry, block.bytes.capacity() + bookkeeping_bytes);
    budget_.touch(block.entry, false);
  });
  valid_.add({offset, offset + data.size()});
}

void BlockCache::zero(Range range) {
  put(range.begin, std::vector<std::byte>(static_cast<std::size_t>(range.size())));
}

void BlockCache::copy(std::uint64_t offset, std::span<std::byte> buffer, bool counts_as_use) {
  for_each_block(offset, buffer, [&](std::uint64_t number, std::size_t start, auto part) {
    auto& block = blocks_.at(number);
    std::memcpy(part.data(), block.bytes.data() + start, part.size());
    if (!counts_as_use) return;
    budget_.touch(block.entry, start < block.read_until);
    block.read_until = start + part.size();
  });
}

BlockCache::Blocks::iterator BlockCache::erase(Blocks::iterator block) {
  budget_.remove(block->second.entry);
  budget_.memory().release(std::move(block->second.bytes), budget_.capacity());
  return blocks_.erase(block);
}

}  // namespace ferry::detail
