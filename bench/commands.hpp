// Running and timing other programs.
#pragma once

#include <algorithm>

#include "tests/support/process.hpp"

namespace ferry::bench {

using Words = std::vector<std::string>;

inline std::string must(const Words& command) {
  const auto finished = test::run(command);
  if (finished.status != 0) throw std::runtime_error(command.front() + " failed: " + finished.err);
  return finished.out;
}

template <class Work>
double seconds_of(const Work& work) {
  const auto start = std::chrono::steady_clock::now();
  work();
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

inline double median_of(std::vector<double> values) {
  std::ranges::sort(values);
  return values.at(values.size() / 2);
}

}  // namespace ferry::bench
