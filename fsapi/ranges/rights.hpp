#pragma once

#include "fsapi/vfs/extent.hpp"

namespace ferry::detail {

/// Bytes that a replica has read and written, or wants to.
struct Claim {
  RangeSet read;
  RangeSet write;

  static Claim of(Mode mode, RangeSet ranges) {
    return mode == Mode::write ? Claim{{}, std::move(ranges)} : Claim{std::move(ranges), {}};
  }
  static Claim of(Mode mode, Range range) { return of(mode, RangeSet(range)); }

  [[nodiscard]] bool empty() const { return read.empty() && write.empty(); }
  [[nodiscard]] std::size_t count() const { return read.count() + write.count(); }
  [[nodiscard]] RangeSet all() const { return read | write; }
  [[nodiscard]] bool conflicts_with(const Claim& other) const {
    return !(write & other.all()).empty() || !(read & other.write).empty();
  }

  void add(Mode mode, Range range) { (mode == Mode::write ? write : read).add(range); }
  Claim& operator|=(const Claim& other) {
    read |= other.read;
    write |= other.write;
    return *this;
  }
  FERRY_FIELDS(read, write)
};

/// Many replicas may read a byte, or one may write it. The size needs no right of its own: whoever
/// may read from the end of the file onwards knows that nobody is extending it.
struct Rights {
  RangeSet read;
  RangeSet write;  ///< Always within `read`.

  [[nodiscard]] const RangeSet& to(Mode mode) const { return mode == Mode::write ? write : read; }
  /// The rights that conflict with another replica's use of the file in `mode`.
  [[nodiscard]] const RangeSet& against(Mode mode) const {
    return mode == Mode::write ? read : write;
  }
  void grant(const Claim& claim) {
    read |= claim.all();
    write |= claim.write;
  }
  /// Gives up what conflicts with `claim`.
  void yield_to(const Claim& claim) {
    write -= claim.all();
    read -= claim.write;
  }
  FERRY_FIELDS(read, write)
};

}  // namespace ferry::detail
