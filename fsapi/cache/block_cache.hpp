#pragma once

#include <list>

#include "fsapi/cache/budget.hpp"
#include "fsapi/ranges/content.hpp"

namespace ferry::detail {

/// One remote file's bytes in memory. It knows byte by byte which are valid and which dirty, so a
/// write never has to fetch, and only changed bytes go home.
///
/// It never evicts by itself: call Budget::enforce() once waiting reads have had their bytes.
class BlockCache final : public Content, private Budget::Owner {
 public:
  explicit BlockCache(Budget& budget) : budget_(budget) {}
  BlockCache(const BlockCache&) = delete;
  BlockCache& operator=(const BlockCache&) = delete;
  ~BlockCache() override { clear(); }

  using Owner::home;

  [[nodiscard]] std::uint64_t size() const override { return size_; }
  Result<std::size_t> read(std::uint64_t offset, std::span<std::byte> buffer) override;
  Result<> write(std::uint64_t offset, std::span<const std::byte> data) override;

  [[nodiscard]] bool is_cache() const override { return true; }
  [[nodiscard]] bool has(Range range) const override { return valid_.covers(range); }
  [[nodiscard]] RangeSet cached(Range range) const override {
    return RangeSet(valid_.inside(range));
  }
  void fill(const Grant& grant) override;
  void patch(const Extent& extent) override;

  [[nodiscard]] bool is_dirty() const override { return !dirty_.empty(); }
  [[nodiscard]] bool wants_write_back() const override;
  [[nodiscard]] bool is_congested() const override;
  std::vector<Extent> take_dirty(const RangeSet& ranges) override;
  void stored() override;
  std::vector<Extent> extents_of(const RangeSet& ranges) override;

  struct Image {
    std::uint64_t size = 0;
    std::vector<Extent> bytes;
    RangeSet dirty;
    std::list<RangeSet> sent;
    FERRY_FIELDS(size, bytes, dirty, sent)
  };
  /// All that the home does not have yet, and of the rest as much as is worth carrying.
  Image save();
  void restore(const Image& image);

  /// Frees everything, dirty or not.
  void clear();

  [[nodiscard]] std::uint64_t cached_bytes() const { return valid_.bytes(); }
  [[nodiscard]] std::uint64_t unstored_bytes() const { return dirty_.bytes() + sent_bytes_; }
  /// What was written here, and is not known to be at home.
  [[nodiscard]] RangeSet unstored() const;

 private:
  struct Block {
    std::vector<std::byte> bytes;  ///< Reaches to the last byte that was ever set.
    Budget::Handle entry;
    std::size_t read_until = 0;  ///< Where the last read ended, to tell a re-read from a scan.
  };
  using Blocks = std::map<std::uint64_t, Block>;

  bool try_evict(std::uint64_t block) override;
  void put(std::uint64_t offset, std::span<const std::byte> data);
  void copy(std::uint64_t offset, std::span<std::byte> buffer, bool counts_as_use);
  void note_sent(const RangeSet& ranges);
  void zero(Range range);
  void drop(Range range);
  Blocks::iterator erase(Blocks::iterator block);
  [[nodiscard]] bool is_being_stored(Range range) const;

  Budget& budget_;
  std::uint64_t size_ = 0;
  Blocks blocks_;
  RangeSet valid_;
  RangeSet dirty_;
  std::list<RangeSet> sent_;  ///< What each stored() that is still to come will confirm.
  std::uint64_t sent_bytes_ = 0;
};

}  // namespace ferry::detail
