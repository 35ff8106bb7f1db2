#include "actors/hosting/effort.hpp"

#include <utility>
#include "persistence/base/mutex.hpp"

namespace ferry::detail {
namespace {

thread_local Effort* current_effort = nullptr;

/// A clock that runs as many times slower than real time as there are threads at work.
class SharedClock {
 public:
  /// Returns the time, and then changes the number of threads at work by `joined`.
  Duration read(int joined) {
    const MutexLock lock(mutex_);
    const auto before = std::exchange(read_at_, Clock::now());
    if (workers_ > 0) time_ += (read_at_ - before) / workers_;
    workers_ += joined;
    return time_;
  }

 private:
  Mutex mutex_;
  int workers_ FERRY_GUARDED_BY(mutex_) = 0;
  Duration time_ FERRY_GUARDED_BY(mutex_){};
  Time read_at_ FERRY_GUARDED_BY(mutex_);
};

constinit SharedClock shared_clock;

}  // namespace

Effort::Effort(Duration* total) : total_(total) {
  if (total_ != nullptr) start();
}

Effort::~Effort() {
  if (total_ != nullptr) stop();
}

void Effort::start() {
  current_effort = this;
  started_ = shared_clock.read(1);
}

void Effort::stop() {
  current_effort = nullptr;
  *total_ += shared_clock.read(-1) - started_;
}

Effort::Rest::Rest() : effort_(current_effort) {
  if (effort_ != nullptr) effort_->stop();
}

Effort::Rest::~Rest() {
  if (effort_ != nullptr) effort_->start();
}

}  // namespace ferry::detail
