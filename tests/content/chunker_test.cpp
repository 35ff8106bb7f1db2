#include "fsapi/content/chunker.hpp"

#include <gmock/gmock.h>

#include <set>

#include "actors/identity/keys.hpp"
#include "bench/noise.hpp"
#include "tests/simulation/seeds.hpp"

namespace ferry::test {
namespace {

using namespace detail;
using content::Tail;

content::ReadAt reader_of(const std::string& bytes) {
  return [&bytes](std::uint64_t offset, std::span<std::byte> buffer) {
    return bytes.copy(reinterpret_cast<char*>(buffer.data()), buffer.size(),
                      std::min(offset, bytes.size()));
  };
}

TEST(Chunker, AnEditChangesOnlyTheChunksAroundIt) {
  for_each_seed(20, [](Dice& dice) {
    auto bytes = bench::Noise(dice.any()).take(2 * limits::mib);
    std::set<ContentHash> known;
    for (const auto& chunk : content::cut(0, bytes, Tail::ends)) known.insert(chunk.hash);
    const auto inserted = dice.below(5000);
    bytes.replace(dice.below(bytes.size()), dice.below(5000),
                  bench::Noise(dice.any()).take(inserted));

    std::uint64_t new_bytes = 0;
    std::uint64_t end = 0;
    for (const auto& [range, hash] : content::cut(0, bytes, Tail::ends)) {
      EXPECT_EQ(range.begin, std::exchange(end, range.end));
      EXPECT_LE(range.size(), limits::longest_chunk_bytes);
      EXPECT_TRUE(range.size() > limits::shortest_chunk_bytes || end == bytes.size());
      new_bytes += known.contains(hash) ? 0 : range.size();
    }
    EXPECT_EQ(end, bytes.size());
    EXPECT_LE(new_bytes, inserted + 3 * limits::longest_chunk_bytes);
  });
}

TEST(Chunker, ARecipeHasTheChunksThatAReaderOfTheWholeFileFinds) {
  const auto bytes = bench::Noise(1).take(2 * limits::section_bytes + 100'000);
  const auto whole = content::cut(0, bytes, Tail::ends);
  for (std::uint64_t section = 0; section < 4; ++section) {
    content::Chunks expected;
    std::ranges::copy_if(whole, std::back_inserter(expected), [&](const content::Chunk& chunk) {
      return !chunk.range.within(content::range_of_section(section)).empty();
    });
    EXPECT_TRUE(content::make_recipe(reader_of(bytes), bytes.size(), section).chunks() == expected)
        << section;
  }
}

TEST(Chunker, AMalformedRecipeHasNoChunks) {
  EXPECT_EQ((content::Recipe{0, {5}, std::string(content_hash_bytes, 'h')}.chunks().size()), 1U);
  EXPECT_TRUE((content::Recipe{0, {5, 6}, std::string(content_hash_bytes, 'h')}.chunks().empty()));
  EXPECT_TRUE(
      (content::Recipe{endless, {5}, std::string(content_hash_bytes, 'h')}.chunks().empty()));
}

// Nodes that cut or hash in two ways would find nothing in common, and old caches would be lost.
TEST(Chunker, CutsAndHashesAsItAlwaysHas) {
  EXPECT_EQ(to_hex(content_hash("abc")), "384264f676f39536840523f284921cdc68b6846b");
  EXPECT_EQ(content::chunk_length(bench::Noise(1).take(limits::mib)), 10965U);
}

}  // namespace
}  // namespace ferry::test
