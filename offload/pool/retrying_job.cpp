#include "offload/pool/retrying_job.hpp"

#include <utility>

#include "persistence/base/cancellation.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail::pool {

void RetryingJob::stop() {
  is_stopping_ = true;
  job_.stop();
}

std::string RetryingJob::problem() const {
  const MutexLock lock(mutex_);
  return problem_;
}

Time RetryingJob::run() {
  const CancellationScope cancellation([this] {
    if (is_stopping_) throw Error(Errc::shut_down, "the node is stopping");
  });
  auto next = never;
  std::string problem;
  try {
    next = step_();
  } catch (const std::exception& error) {
    problem = error.what();
    next = Clock::now() + std::chrono::seconds(1);
  }
  MutexLock lock(mutex_);
  const bool had_problem = !std::exchange(problem_, problem).empty();
  lock.unlock();
  if (!problem.empty() && !had_problem && !is_stopping_) log(Severity::warning, problem);
  return next;
}

}  // namespace ferry::detail::pool
