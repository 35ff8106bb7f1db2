#include "persistence/base/retries.hpp"

#include <random>

#include "persistence/base/cancellation.hpp"

namespace ferry::detail {

using namespace std::chrono_literals;

Throttled::Throttled(const std::string& message, std::chrono::milliseconds asked_pause,
                     std::chrono::seconds longest_wait)
    : Error(store_error(EAGAIN, message)), least_pause(asked_pause), patience(longest_wait) {}

ServerFailure::ServerFailure(const std::string& message, int os_error)
    : Error(store_error(os_error, message)) {}

void pause_or_give_up(const Error& failure, int failures) {
  constexpr int most_failures = 4;
  if (dynamic_cast<const ServerFailure*>(&failure) != nullptr &&
      (failures >= most_failures || failure.os_error() != EAGAIN)) {
    throw ServerFailure(failure.what(), EHOSTUNREACH);
  }
  if (failure.os_error() != EAGAIN) throw failure;
  const auto* throttled = dynamic_cast<const Throttled*>(&failure);
  // With the random part, which keeps clients from coming back together, at most this long.
  const auto longest_pause = [&](int count) {
    const auto own =
        std::min<std::chrono::milliseconds>(80ms * (1 << std::min(2 * count - 2, 8)), 8s);
    return throttled != nullptr ? std::max(own, throttled->least_pause) : own;
  };
  auto total = 0ms;
  for (int count = 1; count <= failures; ++count) total += longest_pause(count);
  if (throttled != nullptr ? total > throttled->patience : failures >= most_failures) {
    throw store_error(EHOSTUNREACH, failure.what());
  }
  const auto time = longest_pause(failures) * (100 + std::random_device()() % 100) / 200;
  pause_for(throttled != nullptr ? std::max<std::chrono::milliseconds>(time, throttled->least_pause)
                                 : time);
}

}  // namespace ferry::detail
