#pragma once

#include <chrono>
#include <cstdint>
#include <iterator>
#include <random>

namespace ferry::test {

/// Avoids the standard distributions, so that a seed means the same with every library.
class Dice {
 public:
  explicit Dice(std::uint64_t seed) : engine_(seed) {}

  std::uint64_t any() { return engine_(); }
  std::size_t below(std::size_t bound) { return static_cast<std::size_t>(engine_() % bound); }
  bool percent(std::size_t chance) { return below(100) < chance; }

  std::chrono::nanoseconds up_to(std::chrono::nanoseconds longest) {
    return std::chrono::nanoseconds(engine_() % static_cast<std::uint64_t>(longest.count() + 1));
  }

  template <class Container>
  auto& one_of(Container& choices) {
    return *std::next(std::begin(choices), static_cast<std::ptrdiff_t>(below(std::size(choices))));
  }

 private:
  std::mt19937_64 engine_;
};

}  // namespace ferry::test
