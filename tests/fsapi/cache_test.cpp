#include <gtest/gtest.h>

#include <atomic>
#include <bitset>
#include <random>

#include "fsapi/cache/block_cache.hpp"
#include "fsapi/disk/watcher.hpp"
#include "fsapi/vfs/limits.hpp"
#include "tests/support/process.hpp"

namespace ferry::detail {
namespace {

using limits::block_bytes;

TEST(RangeSet, AgreesWithABitSet) {
  using Bits = std::bitset<64>;
  const auto bits_of = [](const std::vector<Range>& ranges) {
    Bits bits;
    for (const auto& range : ranges) {
      for (auto at = range.begin; at < range.end; ++at) bits.set(at);
    }
    return bits;
  };
  // NOLINTNEXTLINE(*-random-generator-seed): each run does the same
  std::mt19937 random(1);
  std::array<RangeSet, 2> sets;
  std::array<Bits, 2> models;
  for (int step = 0; step < 5000; ++step) {
    SCOPED_TRACE(step);
    const auto begin = random() % 56;
    const Range range{begin, begin + random() % 9};
    const auto mask = bits_of({range});
    auto& set = sets[step % 2];
    auto& model = models[step % 2];
    ASSERT_EQ(set.covers(range), (model & mask) == mask);
    ASSERT_EQ(set.touches(range), (model & mask).any());
    ASSERT_EQ(bits_of(set.outside(range)), mask & ~model);
    ASSERT_EQ(bits_of({set.widened(range).within({0, 64})}) & model & ~mask, Bits());

    const bool adds = random() % 2 == 0;
    adds ? set.add(range) : set.remove(range);
    model = adds ? model | mask : model & ~mask;
    ASSERT_EQ(bits_of(set.inside()), model);
    ASSERT_EQ(set.bytes(), model.count());
    ASSERT_EQ(set.count(), (model & ~(model << 1)).count());
    ASSERT_EQ(bits_of((sets[0] & sets[1]).inside()), models[0] & models[1]);
    ASSERT_EQ(bits_of((sets[0] | sets[1]).inside()), models[0] | models[1]);
    ASSERT_EQ(bits_of((sets[0] - sets[1]).inside()), models[0] & ~models[1]);
  }
}

class Caches : public testing::Test {
 protected:
  static Range block(std::uint64_t number) {
    return {number * block_bytes, (number + 1) * block_bytes};
  }

  /// In small steps, as a program would.
  void read(BlockCache& cache, std::uint64_t number) {
    if (!cache.has(block(number))) {
      cache.fill({.fetched = RangeSet(block(number)),
                  .size = limits::file_bytes,
                  .data = {{block(number).begin, std::string(block_bytes, 'x')}}});
    }
    std::array<std::byte, block_bytes / 4> buffer{};
    for (auto at = block(number).begin; at < block(number).end; at += buffer.size()) {
      ASSERT_EQ(*cache.read(at, buffer), buffer.size());
    }
    budget.enforce();
    ASSERT_LE(budget.used(), budget.capacity());
  }

  Budget budget{32 * block_bytes};
  BlockCache hot{budget};
  BlockCache scanned{budget};
};

TEST_F(Caches, ALongScanDoesNotFlushBlocksThatAreReadAgain) {
  for (std::uint64_t i = 0; i < 40; ++i) read(hot, i % 20);
  for (std::uint64_t i = 0; i < 500; ++i) read(scanned, i);
  EXPECT_TRUE(hot.has({0, block(19).end}));
  EXPECT_FALSE(scanned.has(block(400)));
}

TEST_F(Caches, ANewWorkingSetDisplacesAnOldOne) {
  for (std::uint64_t i = 0; i < 40; ++i) read(hot, i % 20);
  for (std::uint64_t i = 0; i < 40; ++i) read(scanned, i / 2);
  EXPECT_TRUE(scanned.has({0, block(19).end}));
  EXPECT_FALSE(hot.has(block(0)));
}

TEST_F(Caches, WrittenBytesStayUntilTheHomeHasStoredThem) {
  ASSERT_TRUE(hot.write(5, std::as_bytes(std::span("dirty"))));
  for (std::uint64_t i = 0; i < 50; ++i) read(scanned, i);
  ASSERT_EQ(hot.take_dirty(RangeSet(everything)).size(), 1U);
  for (std::uint64_t i = 50; i < 100; ++i) read(scanned, i);
  EXPECT_TRUE(hot.has({5, 10}));
  hot.stored();
  read(scanned, 100);
  EXPECT_FALSE(hot.has({5, 10}));
}

TEST(Watcher, TellsOthersWritesFromItsOwnAndSuspectsAllAfterAnOverflow) {
  const test::Scratch scratch;
  std::array<std::ofstream, 3> files;
  std::array<std::atomic<int>, 3> changes{};
  std::atomic<bool> hold_up = false;
  const auto watcher = std::make_shared<Watcher>();
  std::list<Watcher::Watch> watches;
  for (std::size_t i = 0; i < files.size(); ++i) {
    files[i].open(scratch / std::to_string(i));
    watches.emplace_back(watcher, scratch / std::to_string(i), [&, i] {
      ++changes[i];
      hold_up.wait(true);
    });
  }

  {
    const Watcher::OwnChange own(&watches.front(), Watcher::OwnChange::write);
    files[0] << 'x' << std::flush;
  }
  files[1] << 'x' << std::flush;
  watcher->read_events();
  EXPECT_EQ(changes[0], 0);
  EXPECT_EQ(changes[1], 1);

  // While the watcher is held up, events that alternate are not merged, and fill the kernel's
  // queue.
  hold_up = true;
  files[0] << 'x' << std::flush;
  EXPECT_TRUE(test::eventually([&] { return changes[0] == 1; }));
  const auto capacity = std::stoul(test::read_file("/proc/sys/fs/inotify/max_queued_events"));
  for (std::size_t i = 0; i <= capacity; ++i) files[i % 2] << 'x' << std::flush;
  files[2] << 'x' << std::flush;
  hold_up = false;
  hold_up.notify_all();
  watcher->read_events();
  EXPECT_EQ(changes[2], 1);
}

TEST(Watcher, NeverShowsAnOldVersionAfterAChange) {
  const test::Scratch scratch;
  std::ofstream file(scratch / "file");
  const auto watcher = std::make_shared<Watcher>();
  const Watcher::Watch watch(watcher, scratch / "file", [] {});
  for (int round = 0; round < 2000; ++round) {
    const auto before = watcher->read_events();
    ASSERT_EQ(watcher->version(), before);
    file << 'x' << std::flush;
    ASSERT_NE(watcher->version(), before);
  }
}

}  // namespace
}  // namespace ferry::detail
