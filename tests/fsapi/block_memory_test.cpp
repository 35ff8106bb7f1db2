#include <gtest/gtest.h>

#include <thread>

#include "fsapi/cache/block_memory.hpp"
#include "fsapi/limits.hpp"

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

}  // namespace
}  // namespace ferry::detail
