#pragma once

#include <vector>

#include "ferry/ferry.hpp"

namespace ferry::test {

/// Makes seeded random calls on a directory and its files. Two of them that start on empty
/// directories, and are given the same seeds, must see the same answers.
struct RandomCaller {
  Directory directory;
  std::vector<File> files;

  /// Returns a line for each call, with its answer or its errno.
  std::vector<std::string> make_calls(std::uint64_t seed, int count);

  MSGPACK_DEFINE_MAP(directory, files);
};
FERRY_ACTOR(RandomCaller, "test.random-caller", 1, make_calls);

}  // namespace ferry::test
