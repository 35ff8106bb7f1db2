#pragma once

#include <span>

#include "fsapi/ranges/messages.hpp"

namespace ferry::detail {

/// Where a replica keeps the bytes: a cache, or on the file's home the disk itself.
/// A cache keeps its bytes when the rights to them go, and learns with the next grant which of
/// them have changed.
class Content {
 public:
  virtual ~Content() = default;

  /// Never more than the real size. It is exact if the replica may read from that size onwards.
  [[nodiscard]] virtual std::uint64_t size() const = 0;

  /// Returns how many bytes it read: fewer than asked only at the end.
  virtual Result<std::size_t> read(std::uint64_t offset, std::span<std::byte> buffer) = 0;
  virtual Result<> write(std::uint64_t offset, std::span<const std::byte> data) = 0;

  /// Returns where the data is, which for an append need not be `offset`.
  virtual Result<std::uint64_t> write_as(const std::optional<Author>& /*author*/,
                                         std::uint64_t offset, std::span<const std::byte> data,
                                         bool /*appends*/) {
    return write(offset, data).map([&] { return offset; });
  }

  // The rest is for caches. The disk always has every byte, and none to send.

  [[nodiscard]] virtual bool is_cache() const { return false; }
  [[nodiscard]] virtual bool has(Range /*range*/) const { return true; }
  [[nodiscard]] virtual RangeSet cached(Range /*range*/) const { return {}; }
  /// Drops what the grant calls stale, and takes in its bytes.
  virtual void fill(const Grant& /*grant*/) {}
  /// Takes in bytes that the home has too.
  virtual void patch(const Extent& /*extent*/) {}

  /// Whether it has bytes that were written here, and that take_dirty() has not returned.
  [[nodiscard]] virtual bool is_dirty() const { return false; }
  [[nodiscard]] virtual bool wants_write_back() const { return false; }
  /// Whether writers must wait until the home has stored some.
  [[nodiscard]] virtual bool is_congested() const { return false; }
  /// The bytes that it returns, if there are any, stay in the cache until the matching stored().
  virtual std::vector<Extent> take_dirty(const RangeSet& /*ranges*/) { return {}; }
  virtual void stored() {}
  /// Copies of `ranges`, which must be cached.
  virtual std::vector<Extent> extents_of(const RangeSet& /*ranges*/) { return {}; }
};

}  // namespace ferry::detail
