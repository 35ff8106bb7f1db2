#include "fsapi/content/chunker.hpp"

#include <array>

#include "actors/base/clock.hpp"

namespace ferry::detail::content {
namespace {

/// The hash has forgotten a byte after this many more.
constexpr std::size_t window_bytes = 64;
/// One place in 12,288 is a cut, so with the shortest length a chunk has 16 KiB on average.
constexpr std::uint64_t cut_below = UINT64_MAX / (12 * limits::kib);
/// Two runs of cuts that start in different places meet within a few chunks.
constexpr std::uint64_t lead_in_bytes = 2 * limits::longest_chunk_bytes;

/// The gear hash's number for each byte, from the SplitMix64 generator.
constexpr auto gears = [] {
  std::array<std::uint64_t, 256> numbers{};
  std::uint64_t state = 0;
  for (auto& number : numbers) {
    number = state += 0x9e3779b97f4a7c15U;
    number = (number ^ (number >> 30U)) * 0xbf58476d1ce4e5b9U;
    number = (number ^ (number >> 27U)) * 0x94d049bb133111ebU;
    number ^= number >> 31U;
  }
  return numbers;
}();

double measure_bytes_per_second() {
  const std::string sample(limits::longest_chunk_bytes, 'x');
  auto fastest = Duration::max();
  for (int attempt = 0; attempt < 3; ++attempt) {
    const auto start = Clock::now();
    cut(0, sample, Tail::ends);
    fastest = std::min<Duration>(fastest, Clock::now() - start);
  }
  return static_cast<double>(sample.size()) / std::chrono::duration<double>(fastest).count();
}

}  // namespace

std::size_t chunk_length(std::string_view bytes) {
  const auto end = std::min(bytes.size(), limits::longest_chunk_bytes);
  std::uint64_t hash = 0;
  for (auto at = limits::shortest_chunk_bytes - window_bytes; at < end; ++at) {
    hash = (hash << 1U) + gears[static_cast<unsigned char>(bytes[at])];
    if (hash < cut_below && at >= limits::shortest_chunk_bytes) return at + 1;
  }
  return end == limits::longest_chunk_bytes ? end : 0;
}

bool covers(const Chunks& chunks, Range range) {
  RangeSet missing(range);
  for (const auto& chunk : chunks) missing.remove(chunk.range);
  return missing.empty();
}

Chunks cut(std::uint64_t offset, std::string_view bytes, Tail tail) {
  Chunks chunks;
  while (!bytes.empty()) {
    auto length = chunk_length(bytes);
    if (length == 0 && tail == Tail::goes_on) break;
    if (length == 0) length = bytes.size();
    chunks.push_back({{offset, offset + length}, content_hash(bytes.substr(0, length))});
    offset += length;
    bytes.remove_prefix(length);
  }
  return chunks;
}

Recipe Recipe::of(const Chunks& adjoining) {
  Recipe recipe{adjoining.empty() ? 0 : adjoining.front().range.begin};
  for (const auto& [range, hash] : adjoining) {
    recipe.sizes.push_back(static_cast<std::uint32_t>(range.size()));
    recipe.hashes += hash;
  }
  return recipe;
}

Chunks Recipe::chunks() const {
  if (hashes.size() != sizes.size() * content_hash_bytes || offset > limits::file_bytes ||
      sizes.size() > limits::chunks_per_section) {
    return {};
  }
  Chunks listed;
  auto begin = offset;
  for (const auto size : sizes) {
    listed.push_back({{begin, begin + size},
                      hashes.substr(listed.size() * content_hash_bytes, content_hash_bytes)});
    begin += size;
  }
  return listed;
}

std::string read_range(const ReadAt& read, Range range) {
  std::string bytes(static_cast<std::size_t>(range.size()), '\0');
  bytes.resize(read(range.begin, std::as_writable_bytes(std::span(bytes))));
  return bytes;
}

ContentHash hash_range(const ReadAt& read, Range range) {
  std::string hashes;
  for (; !range.empty(); range.begin += limits::atomic_bytes)
    hashes += content_hash(read_range(read, range.within({0, range.begin + limits::atomic_bytes})));
  return content_hash(hashes);
}

Recipe make_recipe(const ReadAt& read, std::uint64_t size, std::uint64_t section) {
  if (section > section_at(size)) return {};
  const auto wanted = range_of_section(section);
  auto begin = wanted.begin - std::min(wanted.begin, lead_in_bytes);
  const auto bytes =
      read_range(read, {begin, std::min(size, wanted.end + limits::longest_chunk_bytes)});
  std::string_view rest = bytes;
  Chunks chunks;
  while (!rest.empty() && begin < wanted.end) {
    const auto found = chunk_length(rest);
    const auto length = found > 0 ? found : rest.size();
    if (begin + length > wanted.begin)
      chunks.push_back({{begin, begin + length}, content_hash(rest.substr(0, length))});
    begin += length;
    rest.remove_prefix(length);
  }
  return Recipe::of(chunks);
}

double hashing_speed_over(std::uint64_t link_rate) {
  static const double bytes_per_second = measure_bytes_per_second();
  return bytes_per_second / static_cast<double>(link_rate + 1);
}

}  // namespace ferry::detail::content
