#pragma once

#include <condition_variable>
#include <mutex>

namespace photo {

/// Lets the workers of a batch start a few at a time. If all started at once, their photos would
/// share the link, and the server would have nothing to do until nearly all had arrived.
class SlowStart {
 public:
  explicit SlowStart(std::size_t first) : allowed_(first) {}

  /// Workers are numbered from 0.
  void await_turn(std::size_t worker) {
    std::unique_lock lock(mutex_);
    widened_.wait(lock, [&] { return worker < allowed_; });
  }

  void widen() {
    const std::scoped_lock lock(mutex_);
    allowed_ += step;
    widened_.notify_all();
  }

 private:
  static constexpr std::size_t step = 3;

  std::mutex mutex_;
  std::condition_variable widened_;
  std::size_t allowed_;
};

}  // namespace photo
