#include "persistence/base/parallel.hpp"

#include <atomic>
#include <thread>
#include <vector>

#include "persistence/base/cancellation.hpp"

namespace ferry::detail {

void in_parallel(std::size_t count, std::size_t at_once,
                 const std::function<void(std::size_t)>& job) {
  std::atomic<std::size_t> next = 0;
  std::atomic<bool> has_failed = false;
  std::exception_ptr failure;
  const auto work = [&, check = CancellationScope::current()] {
    const CancellationScope shared(check);
    try {
      for (auto index = next++; index < count && !has_failed; index = next++) job(index);
    } catch (...) {
      if (!has_failed.exchange(true)) failure = std::current_exception();
    }
  };
  std::vector<std::jthread> others;
  while (others.size() + 1 < std::min(at_once, count)) others.emplace_back(work);
  work();
  others.clear();
  if (failure) std::rethrow_exception(failure);
}

}  // namespace ferry::detail
