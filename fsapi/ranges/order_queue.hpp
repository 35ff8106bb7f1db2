#pragma once

#include <map>

#include "fsapi/ranges/messages.hpp"

namespace ferry::detail {

/// Puts the orders for one replica back in sequence. Some come straight from the authority, and so
/// overtake those that go by way of the home's disk.
///
/// Orders are numbered from 1, and number 0 is outside the sequence. A StartReclaim starts a new
/// sequence, above any number that the lost authority used.
class OrderQueue {
 public:
  /// Returns the orders that the replica can now follow.
  std::vector<Order> add(std::uint64_t number, Order order);

  FERRY_FIELDS(last_, early_)

 private:
  std::uint64_t last_ = 0;
  std::map<std::uint64_t, Order> early_;
};

}  // namespace ferry::detail
