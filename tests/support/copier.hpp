#pragma once

#include <ferry/ferry.hpp>

namespace ferry::test {

/// Copies one file to another in steps that a test paces through the directory `gates`.
struct Copier {
  File input;
  File output;
  std::string gates;
  int steps = 0;
  std::string places;

  /// Waits for the file "N" in `gates`, copies `size` bytes, and adds a byte to "passed N" there.
  void copy(std::size_t size);
  /// Copies a byte every 2 ms, without gates.
  void trickle();
  [[nodiscard]] std::string route() const { return places; }

  MSGPACK_DEFINE_MAP(input, output, gates, steps, places);
};
FERRY_ACTOR(Copier, "test.copier", 1, copy, trickle, route);

}  // namespace ferry::test
