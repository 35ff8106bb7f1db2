#pragma once

#include <functional>
#include <future>
#include <list>
#include <utility>

namespace ferry::detail {

/// A thread for each job, for jobs that block on a descriptor. Other work belongs in a JobGroup.
/// The destructor waits for all threads. One thread at a time may call it.
class ThreadGroup {
 public:
  /// Throws std::system_error if the system has no thread to give.
  void run(std::function<void()> job) {
    running();
    // What the job holds is destroyed when the job ends, and not when its thread is joined.
    threads_.push_back(std::async(
        std::launch::async, [job = std::move(job)]() mutable { std::exchange(job, nullptr)(); }));
  }

  /// How many jobs have not finished.
  std::size_t running() {
    threads_.remove_if([](auto& each) {
      return each.wait_for(std::chrono::seconds(0)) == std::future_status::ready;
    });
    return threads_.size();
  }

  void wait() { threads_.clear(); }

 private:
  std::list<std::future<void>> threads_;
};

}  // namespace ferry::detail
