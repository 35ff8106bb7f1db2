#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <random>
#include <string>

namespace ferry::bench {

/// Bytes that do not compress, and are the same for the same seed.
class Noise {
 public:
  explicit Noise(std::uint64_t seed) : random_(seed) {}

  std::string take(std::size_t size) {
    std::string bytes(size, '\0');
    for (std::size_t at = 0; at < size; at += sizeof(std::uint64_t)) {
      const std::uint64_t word = random_();
      std::memcpy(&bytes[at], &word, std::min(sizeof word, size - at));
    }
    return bytes;
  }

 private:
  std::mt19937_64 random_;
};

}  // namespace ferry::bench
