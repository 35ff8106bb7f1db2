// ferry-fuzz-corpus DIR: writes a frame of each kind, bare and in a packet, for the fuzzer to start
// from. It runs the fuzzer's target on each, which keeps that building without libFuzzer.
#include "actors/wire/packet.hpp"
#include "tests/actors/sample_frames.hpp"
#include "tests/support/scratch.hpp"

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer sets the name
extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size);

int main(int count, char** arguments) try {
  using namespace ferry::test;
  if (count != 2) return 2;
  int files = 0;
  for (const auto& frame : sample_frames()) {
    const auto bare = encode_frame(frame).bytes;
    const Segment segment{
        .chunks = {{1, bare.size(), bare.substr(0, 3)}, {1, bare.size(), bare.substr(3)}}};
    for (const auto& bytes : {bare, encode_packet(segment)}) {
      LLVMFuzzerTestOneInput(reinterpret_cast<const std::uint8_t*>(bytes.data()), bytes.size());
      write_file(std::filesystem::path(arguments[1]) / ("sample-" + std::to_string(++files)),
                 bytes);
    }
  }
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 1;
}
