#include <gmock/gmock.h>

#include "offload/device/device_store.hpp"
#include "tests/support/disks/small_disk.hpp"

namespace ferry::test {
namespace {

using testing::ElementsAre;

class Staging : public testing::Test {
 protected:
  void SetUp() override { ASSERT_TRUE(store.try_acquire()); }

  /// Nothing commits staged entries as a store closes, so this finds what a kill would leave.
  std::vector<std::string> keys_after_reopening() {
    store.release();
    EXPECT_TRUE(store.try_acquire());
    return detail::value_or_throw(store.keys("entry/"));
  }

  SmallDisk disk{std::uint64_t{64} << 20U};
  detail::DeviceStore store{disk / "data"};
};

TEST_F(Staging, KeepsExactlyTheEntriesThatWereNotUnstaged) {
  for (const std::uint64_t number : {1, 2, 4, 5})
    ASSERT_TRUE(store.stage(number, "entry/" + std::to_string(number), "value"));
  store.unstage(3);
  ASSERT_TRUE(store.stage(3, "entry/3", "late"));
  EXPECT_THAT(keys_after_reopening(), ElementsAre("entry/4", "entry/5"));
  EXPECT_EQ(detail::value_or_throw(store.get("entry/5")), "value");

  ASSERT_TRUE(store.commit({{"entry/4", {}}}));
  EXPECT_THAT(keys_after_reopening(), ElementsAre("entry/5"));
}

TEST_F(Staging, RefusesAnEntryThatIsTooLargeOrWouldReplaceAnother) {
  ASSERT_TRUE(store.stage(1, "entry/1", "value"));
  EXPECT_FALSE(store.stage(2, "entry/2", std::string(1000, 'x')));
  EXPECT_FALSE(store.stage(1025, "entry/1025", "value"));
  EXPECT_THAT(keys_after_reopening(), ElementsAre("entry/1"));
}

TEST_F(Staging, GoesOnWhenTheDiskIsFull) {
  ASSERT_TRUE(store.stage(1, "entry/1", "value"));
  disk.fill();
  ASSERT_TRUE(store.stage(900, "entry/900", "value"));
  EXPECT_THAT(keys_after_reopening(), ElementsAre("entry/1", "entry/900"));
}

}  // namespace
}  // namespace ferry::test
