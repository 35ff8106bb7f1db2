// Coding, the chunk store and power, with no other process.
#include "actors/identity/keys.hpp"
#include "fsapi/backends/locker/chunk_store.hpp"
#include "fsapi/backends/locker/device/power.hpp"
#include "tests/remote/client.hpp"
#include "tests/simulation/seeds.hpp"

namespace ferry::test {
namespace {

using namespace std::chrono_literals;
using namespace detail::locker;
using detail::ChunkCodec;
using detail::ChunkIndex;
using detail::ChunkIndices;
using detail::Striping;

const std::string key(32, 'k');

ChunkIndices some_indices(Dice& dice, std::size_t count, std::size_t bound) {
  ChunkIndices indices;
  while (indices.size() < count) {
    const auto index = static_cast<ChunkIndex>(dice.below(bound));
    if (!has(indices, index)) indices.push_back(index);
  }
  return indices;
}

TEST(Coding, AnyKChunksGiveTheFileBack) {
  for_each_seed(150, [](Dice& dice) {
    const auto k = 1 + dice.below(dice.percent(70) ? 4 : most_k);
    const auto stripe_bytes = k * Striping::full_frame;
    const auto size = dice.percent(40) ? 1 + dice.below(200)
                                       : (1 + dice.below(2)) * stripe_bytes - 2 +
                                             dice.below(dice.percent(50) ? 5 : 9999);
    const Striping striping{size, k};
    const auto file = noise(size, dice.any());
    ChunkCodec codec(key, striping);
    std::string joined;
    auto chunk_bytes = detail::chunk_mark.size();
    for (std::uint64_t stripe = 0; stripe < striping.stripes(); ++stripe) {
      const auto indices = some_indices(dice, k, dice.percent(50) ? k + 3 : 256);
      auto frames = codec.split(stripe, file.substr(stripe * stripe_bytes, stripe_bytes), indices);
      EXPECT_EQ(striping.frame_start(stripe), chunk_bytes);
      chunk_bytes += frames.front().size();
      for (std::size_t each = 0; each < k; ++each)
        frames[each] = codec.open(indices[each], stripe, frames[each]);
      joined += codec.join(stripe, indices, frames);
    }
    EXPECT_TRUE(joined == file) << size << " bytes with k = " << k;
    EXPECT_EQ(striping.chunk_bytes(), chunk_bytes);
  });
}

TEST(Coding, AFrameOpensOnlyUnchangedInItsOwnPlace) {
  const Striping striping{300'000, 2};
  ChunkCodec codec(key, striping);
  const auto frame = codec.split(0, std::string(striping.full_stripe(), 'a'), {0}).front();
  EXPECT_EQ(frame.find("aaaa"), std::string::npos);
  EXPECT_EQ(codec.open(0, 0, frame), std::string(Striping::full_frame, 'a'));
  auto flipped = frame;
  flipped[999] ^= 1;
  EXPECT_FAILS(codec.open(0, 0, flipped), corrupt, "altered");
  EXPECT_FAILS(codec.open(1, 0, frame), corrupt, "altered");
  EXPECT_FAILS(codec.open(0, 1, frame), corrupt, "altered");
  EXPECT_FAILS(ChunkCodec(key, {300'001, 2}).open(0, 0, frame), corrupt, "altered");
  EXPECT_FAILS(ChunkCodec(std::string(32, 'x'), striping).open(0, 0, frame), corrupt, "altered");
}

TEST(FormatVersionOne, ALockersChunksAndRecordsKeepTheirBytes) {
  const auto frames = ChunkCodec(key, {5, 2}).split(0, "ferry", {0, 3});
  EXPECT_EQ(detail::to_hex(frames[0] + frames[1]),
            "2fc5a93201a27acaa7b272702f54542b6bf34d31ee03add0a777668bf6039fe352ebabeb832a");
  const Version version{
      {1, 2}, 3,        4ns,      "p",
      false,  5,        6ns,      "k",
      "d",    2,        {7, 8},   Urgency::urgent,
      9ns,    {10, 11}, {12, 13}, {{{14, 15}, 3, PinReason::backup, true, false}}};
  EXPECT_EQ(detail::to_hex(detail::encode(version).bytes),
            "dc00109201020304c40170000506c4016bc40164029207080209920a0b920c0d9195920e0f03020100");
  const Member member{{1, 2},
                      "n",
                      "p",
                      "b",
                      {3, true, false, true, false},
                      Member::State::failed,
                      true,
                      4ns,
                      5ns,
                      {{"a"}, {{6, 7}}, "x"}};
  const auto membership = detail::encode(Membership{8, {{9, 10}}, {member}}).bytes;
  EXPECT_EQ(detail::to_hex(membership),
            "93089592090a0102ce00015180ce00127500919b920102c4016ec40170c401629503010001000201040594"
            "91c4016191920607c40178c0c0");
  // As release 0.1.0 wrote it, before a SelfReport said whether the device's disk is full, and
  // before a Member had rights.
  auto released = membership.substr(0, membership.size() - 2);
  released[released.rfind('\x9b')] = '\x9a';
  released[released.rfind('\x94')] = '\x93';
  EXPECT_EQ(detail::encode(detail::decode<Membership>(released).value()).bytes, membership);
}

/// Room for three chunks.
class Shelf {
 public:
  explicit Shelf(Reclaim policy) : store(scratch_ / "chunks", policy) {
    store.set_limit(3 * version(1).striping().chunk_bytes());
  }

  static Version version(std::uint64_t number) {
    return {.id = {1, number}, .size = 10, .key = key};
  }

  bool add(std::uint64_t number, bool is_pinned = false) {
    ChunkStore::Draft draft(store, version(number), 0, is_pinned);
    if (!draft.write(0, ChunkCodec(key, {10, 1}).split(0, "0123456789", {0}).front())) return false;
    draft.commit();
    return true;
  }

  [[nodiscard]] std::string held() const {
    std::string numbers;
    for (const auto& id : store.ids()) numbers += std::to_string(id.low);
    return numbers;
  }

 private:
  Scratch scratch_;

 public:
  ChunkStore store;
};

TEST(Reclamation, EachPolicyPicksItsOwnVictim) {
  for (const auto& [policy, left] :
       {std::pair(Reclaim::fifo, "234"), {Reclaim::lru, "134"}, {Reclaim::access_count, "124"}}) {
    Shelf shelf(policy);
    for (const int number : {1, 2, 3}) shelf.add(number);
    for (const std::uint64_t number : {2, 2, 2, 3, 1, 1}) shelf.store.note_use({1, number});
    shelf.add(4);
    EXPECT_EQ(shelf.held(), left);
  }
}

TEST(Reclamation, TakesTheDeadInTheOrderOfTheirDeathAndNeverAPinnedChunk) {
  for (const auto policy : {Reclaim::lru, Reclaim::fifo, Reclaim::access_count, Reclaim::random}) {
    Shelf shelf(policy);
    for (const int number : {1, 2, 3}) shelf.add(number);
    for (const std::uint64_t number : {3, 2}) shelf.store.settle({1, number}, {}, true);
    shelf.add(4, true);
    EXPECT_EQ(shelf.held(), "124");
    shelf.add(5, true);
    EXPECT_EQ(shelf.held(), "145");
    shelf.add(6, true);
    EXPECT_FALSE(shelf.add(7));
    shelf.store.set_limit(0);
    EXPECT_EQ(shelf.held(), "456");
  }
}

TEST(Power, ABatteryWaitsForAChargerThenAnUnmeteredLinkThenAny) {
  EXPECT_TRUE(may_transfer({true, false}, 0h, 10h));
  EXPECT_FALSE(may_transfer({false, false}, 299min, 10h));
  EXPECT_TRUE(may_transfer({false, false}, 5h, 10h));
  EXPECT_FALSE(may_transfer({true, true}, 539min, 10h));
  EXPECT_TRUE(may_transfer({false, true}, 9h, 10h));
}

}  // namespace
}  // namespace ferry::test
