#include "fsapi/ranges/order_queue.hpp"

namespace ferry::detail {

std::vector<Order> OrderQueue::add(std::uint64_t number, Order order) {
  std::vector<Order> ready;
  if (number == 0) {
    ready.push_back(std::move(order));
    return ready;
  }
  if (number <= last_) return ready;

  if (std::holds_alternative<StartReclaim>(order)) {
    // The gaps will never be filled. Behind them, only the reports of what the disk has done still
    // count, as the replica must not ask for that work again.
    while (!early_.empty() && early_.begin()->first < number) {
      auto earlier = std::move(early_.extract(early_.begin()).mapped());
      if (std::holds_alternative<Stored>(earlier) || std::holds_alternative<Done>(earlier)) {
        ready.push_back(std::move(earlier));
      }
    }
    last_ = number - 1;
  }
  early_[number] = std::move(order);
  while (auto next = early_.extract(last_ + 1)) {
    ++last_;
    ready.push_back(std::move(next.mapped()));
  }
  return ready;
}

}  // namespace ferry::detail
