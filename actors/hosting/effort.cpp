#include "actors/hosting/effort.hpp"

#include <mutex>
#include <utility>

namespace ferry::detail {
namespace {

thread_local Effort* current_effort = nullptr;

/// Returns a clock that runs as many times slower as there are workers, after adding `joined`.
Duration shared_time(int joined) {
  static std::mutex mutex;
  static int workers = 0;
  static Duration time{};
  static Time read_at;
  const std::lock_guard lock(mutex);
  const auto before = std::exchange(read_at, Clock::now());
  if (workers > 0) time += (read_at - before) / workers;
  workers += joined;
  return time;
}

}  // namespace

Effort::Effort(Duration* total) : total_(total) {
  if (total_ != nullptr) start();
}

Effort::~Effort() {
  if (total_ != nullptr) stop();
}

void Effort::start() {
  current_effort = this;
  started_ = shared_time(1);
}

void Effort::stop() {
  current_effort = nullptr;
  *total_ += shared_time(-1) - started_;
}

Effort::Rest::Rest() : effort_(current_effort) {
  if (effort_ != nullptr) effort_->stop();
}

Effort::Rest::~Rest() {
  if (effort_ != nullptr) effort_->start();
}

}  // namespace ferry::detail
