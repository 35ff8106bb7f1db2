// Each direction of a link is one zstd stream, so that a frame can refer to the ones before it.
#pragma once

#include <functional>
#include <memory>

#include "actors/base/clock.hpp"
#include "actors/wire/packet.hpp"

struct ZSTD_CCtx_s;
struct ZSTD_DCtx_s;

namespace ferry::detail {

/// Reads the time, to measure how fast this CPU compresses.
using Stopwatch = Time (*)();

/// Compresses what a link sends, for as long as that pays. When a piece does not shrink, or the
/// link would carry it about as fast as the CPU compresses it, ever more is passed over until the
/// next try.
class Compressor {
 public:
  /// Whether to compress the next `bytes`. If not, they count as passed over.
  bool takes(std::size_t bytes);
  /// The next piece of the stream. `link_rate` is in bytes a second, or 0 if it is not known.
  std::string compress(const std::vector<Chunk>& chunks, std::uint64_t link_rate,
                       Stopwatch stopwatch);

  /// Whether the stream takes up memory, on both ends.
  [[nodiscard]] bool is_open() const { return context_ != nullptr; }
  /// Frees that memory. Returns the piece that has the other end do the same.
  std::string close();

 private:
  struct Free {
    void operator()(ZSTD_CCtx_s* context) const;
  };

  std::unique_ptr<ZSTD_CCtx_s, Free> context_;
  std::size_t pause_bytes_ = 0;
  std::size_t bytes_to_pass_ = 0;  ///< What is left of the pause.
  // Of the last few megabytes that have shrunk.
  std::uint64_t measured_bytes_ = 0;
  Duration measured_time_{};
};

class Decompressor {
 public:
  /// Takes each piece of a Compressor once, in order. Fails if the peer broke the rules.
  Result<std::vector<Chunk>> expand(std::string_view piece);

 private:
  struct Free {
    void operator()(ZSTD_DCtx_s* context) const;
  };

  std::unique_ptr<ZSTD_DCtx_s, Free> context_;
  std::string buffer_;
};

}  // namespace ferry::detail
