#pragma once

#include <cerrno>
#include <chrono>
#include <functional>
#include <future>
#include <list>

#include "ferry/error.hpp"
#include "persistence/base/cancellation.hpp"
#include "persistence/base/parallel.hpp"
#include "persistence/base/retries.hpp"

namespace ferry::detail {

/// A thread for each job. Its end waits for them all. One thread at a time may call it.
class ThreadGroup {
 public:
  void run(std::function<void()> job);
  /// How many have not finished.
  std::size_t running();
  void wait() { threads_.clear(); }

 private:
  std::list<std::future<void>> threads_;
};

}  // namespace ferry::detail
