#pragma once

#include <cstdint>
#include <functional>
#include <stdexcept>
#include <string>
#include <string_view>
#include <utility>

namespace photo {

/// Why a photo cannot be used. what() gives the cause and the next step; callers add the name.
class BadPhoto : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;

  static BadPhoto truncated() {
    return BadPhoto("the file is truncated: it ends before the picture does (copy it again)");
  }
  static BadPhoto damaged(const std::string& how) {
    return BadPhoto("the file is damaged: " + how + " (copy it again)");
  }
  static BadPhoto unsupported(const std::string& kind) {
    return BadPhoto(kind + " is not supported (export one picture as JPEG or PNG)");
  }
};

/// A photo's bytes, fetched piece by piece so that its header can be judged without the rest.
/// Reading past the end throws BadPhoto::truncated().
class Source {
 public:
  using Read = std::function<std::string(std::uint64_t offset, std::size_t size)>;

  Source(std::uint64_t size, Read read) : size_(size), read_(std::move(read)) {}

  /// `bytes` must outlive the source.
  explicit Source(std::string_view bytes)
      : Source(bytes.size(), [bytes](std::uint64_t offset, std::size_t size) {
          return std::string(bytes.substr(offset, size));
        }) {}

  [[nodiscard]] std::uint64_t size() const { return size_; }

  void require(std::uint64_t offset, std::uint64_t size) const {
    if (offset > size_ || size > size_ - offset) throw BadPhoto::truncated();
  }

  [[nodiscard]] std::string bytes(std::uint64_t offset, std::size_t size) const {
    require(offset, size);
    auto piece = read_(offset, size);
    if (piece.size() != size) throw BadPhoto::truncated();
    return piece;
  }

  /// These read an unsigned number of up to four bytes.
  [[nodiscard]] std::uint32_t big(std::uint64_t offset, std::size_t size) const {
    std::uint32_t value = 0;
    for (const char byte : bytes(offset, size)) value = value << 8 | std::uint8_t(byte);
    return value;
  }
  [[nodiscard]] std::uint32_t little(std::uint64_t offset, std::size_t size) const {
    return __builtin_bswap32(big(offset, size)) >> (32 - 8 * size);
  }

 private:
  std::uint64_t size_;
  Read read_;
};

}  // namespace photo
