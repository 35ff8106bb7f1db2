#pragma once

#include "fsapi/ranges/policies/strategy.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {

/// Delayed-update, from section 3.3.2 of the OFS paper. Its valid and shared flags are the rights.
class DelayedUpdate final : public Strategy {
 public:
  struct Block {
    std::uint32_t threshold = 0;  ///< How often it was overwritten before it was last asked for.
    std::uint32_t counter = 0;    ///< How often since it last went out.
  };

  Claim after(Mode mode, Range range, Time /*now*/) override {
    Claim due;
    if (mode == Mode::read) return due;
    const auto rounded = range.rounded(counted_block_bytes);
    for (auto at = rounded.begin; at < rounded.end; at += counted_block_bytes) {
      auto& block = blocks_[at];
      if (++block.counter != block.threshold) continue;
      block.counter = 0;
      due.read.add({at, at + counted_block_bytes});
    }
    if (blocks_.size() > 16 * limits::tracked_ranges) blocks_.clear();
    return due;
  }

  bool on_revoke(const Revoke& revoke, bool /*was_idle*/, Time /*now*/) override {
    for (const auto& range : revoke.wish.all().inside()) {
      auto next = blocks_.lower_bound(range.rounded(counted_block_bytes).begin);
      for (; next != blocks_.end() && next->first < range.end; ++next) {
        auto& [at, block] = *next;
        const bool was_read = revoke.mode == Mode::read &&
                              !revoke.need.within({at, at + counted_block_bytes}).empty();
        if (was_read && block.counter > 0) block.threshold = block.counter;
        block.counter = 0;
      }
    }
    return false;
  }

  [[nodiscard]] Block block_at(std::uint64_t offset) const {
    const auto found = blocks_.find(offset);
    return found != blocks_.end() ? found->second : Block();
  }

 private:
  std::map<std::uint64_t, Block> blocks_;  ///< By offset.
};

}  // namespace ferry::detail
