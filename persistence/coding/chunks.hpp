// How a file becomes chunks. docs/protocol.md has the format.
#pragma once

#include <algorithm>
#include <string_view>

#include "persistence/coding/reed_solomon.hpp"
#include "persistence/filters/cipher.hpp"

namespace ferry::detail {

inline constexpr std::string_view chunk_mark = "FERRYCH\x01";

/// A file is cut into stripes, and each stripe gives every chunk one frame.
struct Striping {
  static constexpr std::uint64_t full_frame = 64U << 10U;

  std::uint64_t size = 0;
  std::uint64_t k = 1;

  [[nodiscard]] std::uint64_t full_stripe() const { return k * full_frame; }
  [[nodiscard]] std::uint64_t stripes() const { return (size + full_stripe() - 1) / full_stripe(); }
  /// The stripe's offset in the file. For one past the last stripe, that is the file's size.
  [[nodiscard]] std::uint64_t start_of(std::uint64_t stripe) const {
    return std::min(size, stripe * full_stripe());
  }
  [[nodiscard]] std::uint64_t bytes_in(std::uint64_t stripe) const {
    return start_of(stripe + 1) - start_of(stripe);
  }
  /// The offset of the stripe's frame in a chunk. For one past the last, that is the chunk's size.
  [[nodiscard]] std::uint64_t frame_start(std::uint64_t stripe) const {
    return chunk_mark.size() + (start_of(stripe) + k - 1) / k +
           std::min(stripe, stripes()) * Cipher::tag_bytes;
  }
  [[nodiscard]] std::uint64_t chunk_bytes() const { return frame_start(stripes()); }
};

/// Codes and seals the stripes of one file. One thread at a time may use it.
class ChunkCodec {
 public:
  /// `key` must be new for each file's contents.
  ChunkCodec(const std::string& key, Striping striping) : cipher_(key), striping_(striping) {}

  /// The sealed frames of the `wanted` chunks. They last until the next call.
  const std::vector<std::string>& split(std::uint64_t stripe, std::string_view bytes,
                                        const ChunkIndices& wanted);
  /// Throws Errc::corrupt unless `sealed` is exactly that frame of that chunk.
  [[nodiscard]] std::string open(ChunkIndex index, std::uint64_t stripe,
                                 std::string_view sealed) const;
  /// A stripe's bytes, from k opened frames.
  std::string join(std::uint64_t stripe, const ChunkIndices& given,
                   const std::vector<std::string>& frames);

 private:
  struct Prepared {
    ChunkIndices given;
    ChunkIndices wanted;
    std::optional<ReedSolomon> code;

    const ReedSolomon& get(const ChunkIndices& from, const ChunkIndices& to);
  };

  Cipher cipher_;
  Striping striping_;
  Prepared splitter_;
  Prepared joiner_;
  // Buffers of this size would come fresh from the kernel for each stripe.
  std::string parity_;
  std::vector<std::string> sealed_;
};

}  // namespace ferry::detail
