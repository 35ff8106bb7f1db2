#include "photo/core_queue.hpp"

#include <sched.h>

#include <algorithm>
#include <condition_variable>
#include <map>
#include <mutex>

namespace photo {
namespace {

using Clock = std::chrono::steady_clock;

constexpr std::chrono::milliseconds reservation_time{20};

std::size_t usable_cores() {
  cpu_set_t cores;
  return ::sched_getaffinity(0, sizeof cores, &cores) == 0 ? CPU_COUNT(&cores) : 1;
}

struct Queue {
  /// Whether the place `number` may take a core.
  [[nodiscard]] bool is_due(std::uint64_t number) const {
    const auto now = Clock::now();
    const auto ahead = std::ranges::count_if(claims, [&](const auto& other) {
      return other.second.is_working || (other.first < number && now < other.second.until);
    });
    return static_cast<std::size_t>(ahead) < usable_cores();
  }

  struct Claim {
    bool is_working = false;
    Clock::time_point until = Clock::time_point::max();
  };

  std::mutex mutex;
  std::condition_variable changed;
  std::uint64_t last_number = 0;
  std::map<std::uint64_t, Claim> claims;  ///< By the number of the place.
} queue;

}  // namespace

CorePlace::CorePlace() {
  const std::scoped_lock lock(queue.mutex);
  number_ = ++queue.last_number;
}

CorePlace::~CorePlace() {
  const std::scoped_lock lock(queue.mutex);
  queue.claims.erase(number_);
  queue.changed.notify_all();
}

CorePlace::Hold::Hold(const CorePlace& place) : number_(place.number_) {
  std::unique_lock lock(queue.mutex);
  queue.claims[number_] = {};
  // Nobody tells when a reservation runs out.
  while (!queue.is_due(number_)) queue.changed.wait_for(lock, reservation_time);
  queue.claims[number_].is_working = true;
}

CorePlace::Hold::~Hold() {
  const std::scoped_lock lock(queue.mutex);
  queue.claims[number_] = {.until = Clock::now() + reservation_time};
}

}  // namespace photo
