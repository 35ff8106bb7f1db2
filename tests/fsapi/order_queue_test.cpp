#include "fsapi/ranges/order_queue.hpp"

#include <gtest/gtest.h>

namespace ferry::detail {
namespace {

std::vector<std::size_t> kinds_of(const std::vector<Order>& orders) {
  std::vector<std::size_t> kinds;
  kinds.reserve(orders.size());
  for (const auto& order : orders) kinds.push_back(order.index());
  return kinds;
}

TEST(OrderQueue, HoldsAnOrderBackUntilTheEarlierOnesHaveCome) {
  OrderQueue queue;
  EXPECT_TRUE(queue.add(2, Revoke{}).empty());
  EXPECT_EQ(kinds_of(queue.add(1, Grant{})), kinds_of({Grant{}, Revoke{}}));
}

TEST(OrderQueue, KeepsOnlyTheDisksAnswersFromBehindAGapThatALostAuthorityLeft) {
  OrderQueue queue;
  EXPECT_TRUE(queue.add(2, Stored{}).empty());
  EXPECT_TRUE(queue.add(3, Grant{}).empty());
  EXPECT_TRUE(queue.add(4, Done{}).empty());
  EXPECT_TRUE(queue.add(102, Revoke{}).empty());
  EXPECT_EQ(kinds_of(queue.add(101, StartReclaim{})),
            kinds_of({Stored{}, Done{}, StartReclaim{}, Revoke{}}));
  EXPECT_TRUE(queue.add(1, Grant{}).empty());
}

}  // namespace
}  // namespace ferry::detail
