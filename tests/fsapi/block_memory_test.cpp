#include <gtest/gtest.h>

#include <thread>

#include "fsapi/cache/block_cache.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

TEST(BlockMemory, ABlockThatOneThreadFreesServesAnotherWithNoneOfItsBytes) {
  BlockMemory memory;
  BlockMemory::Buffer first;
  memory.extend(first, limits::block_bytes);
  std::ranges::fill(first, std::byte{0xff});
  const auto* place = first.data();
  memory.release(std::move(first), limits::least_cache_bytes);

  BlockMemory::Buffer second{std::byte{1}};
  std::thread([&] { memory.extend(second, limits::block_bytes); }).join();
  EXPECT_EQ(second.data(), place);
  BlockMemory::Buffer expected(limits::block_bytes);
  expected[0] = std::byte{1};
  EXPECT_TRUE(second == expected);
}

TEST(Budget, LeavesRoomForCopiesOfTheBytesThatAreOnTheirWayHome) {
  constexpr auto capacity = 32 * limits::block_bytes;
  Budget budget(capacity);
  BlockCache clean(budget);
  BlockCache written(budget);
  const auto fill = [&] {
    clean.patch({0, std::string(capacity, 'x')});
    budget.enforce();
    return budget.used();
  };
  ASSERT_TRUE(written.write(0, std::vector<std::byte>(2 * limits::block_bytes)));
  written.take_dirty(RangeSet(everything));
  EXPECT_LE(fill(), capacity - 4 * limits::block_bytes);
  written.stored();
  EXPECT_GT(fill(), capacity - 2 * limits::block_bytes);
}

}  // namespace
}  // namespace ferry::detail
