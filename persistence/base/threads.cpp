#include "persistence/base/threads.hpp"

#include <utility>

namespace ferry::detail {

using namespace std::chrono_literals;

void ThreadGroup::run(std::function<void()> job) {
  running();
  // What the job holds goes with it, and not when its thread is reaped.
  threads_.push_back(std::async(
      std::launch::async, [job = std::move(job)]() mutable { std::exchange(job, nullptr)(); }));
}

std::size_t ThreadGroup::running() {
  threads_.remove_if([](auto& each) { return each.wait_for(0s) == std::future_status::ready; });
  return threads_.size();
}

}  // namespace ferry::detail
