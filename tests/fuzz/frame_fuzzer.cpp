// The libFuzzer target for all that a node decodes from a peer. ./dev fuzz builds and runs it.
#include <cstdlib>

#include "actors/link/channels.hpp"
#include "actors/link/compression.hpp"
#include "actors/wire/frames.hpp"

namespace {

using namespace ferry::detail;

/// What decodes must encode, and then come back the same.
void try_frame(std::string_view bytes) {
  const auto frame = decode_frame(bytes, {});
  if (!frame) return;
  const auto encoded = encode_frame(*frame).bytes;
  const auto again = decode_frame(encoded, {});
  if (!again || channel_of(*again) != channel_of(*frame) || encode_frame(*again).bytes != encoded)
    std::abort();
}

}  // namespace

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer sets the name
extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  const std::string_view bytes(reinterpret_cast<const char*>(data), size);
  try_frame(bytes);

  const auto packet = decode_packet(bytes);
  const auto* segment = packet ? std::get_if<Segment>(&*packet) : nullptr;
  if (segment == nullptr) return 0;
  auto chunks = segment->chunks;
  Decompressor decompressor;
  for (const auto& piece : segment->compressed) {
    const auto expanded = decompressor.expand(piece);
    if (!expanded) return 0;
    chunks.insert(chunks.end(), expanded->begin(), expanded->end());
  }
  Joiner joiner;
  for (const auto& chunk : chunks) {
    const auto frame = joiner.add(chunk);
    if (!frame) break;
    if (*frame) try_frame(**frame);
  }
  return 0;
}
