#include "actors/link/compression.hpp"

#include <zstd.h>

#include "actors/base/limits.hpp"

namespace ferry::detail {
namespace {

constexpr int level = 3;
constexpr int window_log = 20;
constexpr std::size_t longest_pause_bytes = limits::mib;
constexpr std::uint64_t remembered_bytes = 16 * limits::mib;

std::string feed(ZSTD_CCtx* context, std::string_view bytes, ZSTD_EndDirective end) {
  constexpr std::size_t frame_header_bytes = 32;
  std::string piece(ZSTD_compressBound(bytes.size()) + frame_header_bytes, '\0');
  ZSTD_inBuffer input{bytes.data(), bytes.size(), 0};
  ZSTD_outBuffer output{piece.data(), piece.size(), 0};
  // With that much room for its output, zstd fails only for lack of memory.
  if (ZSTD_compressStream2(context, &output, &input, end) != 0) throw std::bad_alloc();
  piece.resize(output.pos);
  return piece;
}

}  // namespace

void Compressor::Free::operator()(ZSTD_CCtx* context) const { ZSTD_freeCCtx(context); }
void Decompressor::Free::operator()(ZSTD_DCtx* context) const { ZSTD_freeDCtx(context); }

bool Compressor::takes(std::size_t bytes) {
  if (bytes_to_pass_ == 0) return true;
  bytes_to_pass_ -= std::min(bytes, bytes_to_pass_);
  return false;
}

std::string Compressor::compress(const std::vector<Chunk>& chunks, std::uint64_t link_rate,
                                 Stopwatch stopwatch) {
  // The first piece also pays for the stream's memory, so it says little of the CPU.
  const bool is_first = !context_;
  if (is_first) {
    context_.reset(ZSTD_createCCtx());
    if (!context_) throw std::bad_alloc();
    ZSTD_CCtx_setParameter(context_.get(), ZSTD_c_compressionLevel, level);
    ZSTD_CCtx_setParameter(context_.get(), ZSTD_c_windowLog, window_log);
  }
  const auto plain = encode(chunks).bytes;
  const auto start = stopwatch();
  auto piece = feed(context_.get(), plain, ZSTD_e_flush);

  const bool has_shrunk = piece.size() < plain.size() - plain.size() / 16;
  if (has_shrunk && !is_first) {
    measured_time_ += stopwatch() - start;
    measured_bytes_ += plain.size();
    for (; measured_bytes_ > remembered_bytes; measured_bytes_ /= 2) measured_time_ /= 2;
  }
  const double link_bytes_meanwhile =
      static_cast<double>(link_rate) * std::chrono::duration<double>(measured_time_).count();
  const bool pays = has_shrunk && 2 * link_bytes_meanwhile <= static_cast<double>(measured_bytes_);
  pause_bytes_ = pays ? 0 : std::clamp(2 * pause_bytes_, plain.size(), longest_pause_bytes);
  bytes_to_pass_ = pause_bytes_;
  return piece;
}

std::string Compressor::close() { return feed(std::exchange(context_, {}).get(), {}, ZSTD_e_end); }

Result<std::vector<Chunk>> Decompressor::expand(std::string_view piece) {
  if (!context_) {
    context_.reset(ZSTD_createDCtx());
    if (!context_) throw std::bad_alloc();
    ZSTD_DCtx_setParameter(context_.get(), ZSTD_d_windowLogMax, window_log);
    buffer_.resize(limits::packet_bytes);
  }
  ZSTD_inBuffer input{piece.data(), piece.size(), 0};
  ZSTD_outBuffer output{buffer_.data(), buffer_.size(), 0};
  const auto status = ZSTD_decompressStream(context_.get(), &output, &input);
  if (ZSTD_isError(status) != 0 || input.pos < input.size || output.pos == output.size)
    return fail(Errc::corrupt, "its compressed data is damaged, or too large");

  auto chunks = output.pos == 0 ? std::vector<Chunk>()
                                : decode<std::vector<Chunk>>({buffer_.data(), output.pos});
  if (const bool has_stream_ended = status == 0; has_stream_ended) {
    context_.reset();
    std::string().swap(buffer_);
  }
  return chunks;
}

}  // namespace ferry::detail
