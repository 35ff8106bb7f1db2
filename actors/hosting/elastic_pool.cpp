#include "actors/hosting/elastic_pool.hpp"

#include <pthread.h>

#include <utility>

#include "actors/base/limits.hpp"
#include "actors/hosting/spinner.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

constexpr std::chrono::milliseconds stall_time{5};
constexpr std::chrono::seconds spare_thread_lifetime{10};

/// The pool that counts this thread as busy. Null inside a Waiting, so that those may nest.
thread_local ElasticPool* current_pool = nullptr;

}  // namespace

ElasticPool::Waiting::Waiting() : pool_(std::exchange(current_pool, nullptr)) {
  if (pool_ == nullptr) return;
  const MutexLock lock(pool_->mutex_);
  ++pool_->waiting_;
  if (!pool_->jobs_.empty()) pool_->provide_thread();
}

ElasticPool::Waiting::~Waiting() {
  if (pool_ == nullptr) return;
  current_pool = pool_;
  const MutexLock lock(pool_->mutex_);
  --pool_->waiting_;
}

ElasticPool::ElasticPool(const char* thread_name)
    : thread_name_(thread_name), usual_threads_(std::max(2U, std::thread::hardware_concurrency())) {
  watchdog_ = std::thread([this] { watch(); });
}

ElasticPool::~ElasticPool() {
  MutexLock lock(mutex_);
  stopping_ = true;
  work_changed_.notify_all();
  watch_changed_.notify_all();
  watch_changed_.wait(lock, [&]() FERRY_REQUIRES(mutex_) { return threads_.empty(); });
  auto last = std::move(retired_);
  lock.unlock();
  watchdog_.join();
  if (last.joinable()) last.join();
}

void ElasticPool::run(std::function<void()> job) {
  MutexLock lock(mutex_);
  jobs_.push_back(std::move(job));
  provide_thread();
  const bool is_seen = is_spinning_.exchange(false);
  lock.unlock();
  if (!is_seen) work_changed_.notify_one();
}

bool ElasticPool::run_briefly(const std::function<void()>& step, std::function<void()> successor) {
  MutexLock lock(mutex_);
  successor_ = std::move(successor);
  const auto number = ++brief_runs_;
  if (!std::exchange(watching_, true)) watch_changed_.notify_all();
  lock.unlock();
  step();
  lock.lock();
  return number == brief_runs_ && std::exchange(successor_, nullptr) != nullptr;
}

void ElasticPool::provide_thread() {
  if (jobs_.size() <= idle_) return;
  if (threads_.size() - waiting_ < usual_threads_) start_thread();
  if (jobs_.size() > idle_ && !std::exchange(watching_, true)) watch_changed_.notify_all();
}

void ElasticPool::start_thread() {
  if (threads_.size() - waiting_ >= limits::busy_threads ||
      threads_.size() >= limits::busy_threads + limits::waiting_threads) {
    return;
  }
  const auto self = threads_.emplace(threads_.end());
  try {
    *self = std::thread([this, self] { work(self); });
    ++idle_;
  } catch (const std::system_error& error) {
    threads_.erase(self);
    log(Severity::info, std::string("cannot start a thread yet: ") + error.what());
  }
}

void ElasticPool::work(Threads::iterator self) {
  ::pthread_setname_np(::pthread_self(), thread_name_);
  current_pool = this;
  MutexLock lock(mutex_);
  while (wait_for_job(lock)) {
    auto job = std::move(jobs_.front());
    jobs_.pop_front();
    --idle_;
    ++started_jobs_;
    lock.unlock();
    std::exchange(job, nullptr)();
    lock.lock();
    ++idle_;
  }

  // A thread cannot join itself, so each joins the one that left before it.
  --idle_;
  auto earlier = std::exchange(retired_, std::move(*self));
  threads_.erase(self);
  watch_changed_.notify_all();
  lock.unlock();
  if (earlier.joinable()) earlier.join();
}

// The analysis cannot follow a lock that is taken inside the spinner's condition.
void ElasticPool::spin_for_job(MutexLock& lock, const Spinner& spinner) {
  lock.unlock();
  bool is_locked = false;
  spinner.spin_until([&]() FERRY_UNCHECKED_LOCKING {
    is_locked = !is_spinning_ && lock.try_lock();
    return is_locked;
  });
  if (!is_locked) lock.lock();
}

bool ElasticPool::wait_for_job(MutexLock& lock) {
  if (!jobs_.empty()) return true;
  const Spinner spinner;
  if (Spinner::waits_are_short() && !std::exchange(has_spinner_, true)) {
    is_spinning_ = true;
    spin_for_job(lock, spinner);
    is_spinning_ = has_spinner_ = false;
  }
  const auto should_wake = [&]() FERRY_REQUIRES(mutex_) { return !jobs_.empty() || stopping_; };
  if (threads_.size() <= usual_threads_) {
    work_changed_.wait(lock, should_wake);
  } else {
    work_changed_.wait_for(lock, spare_thread_lifetime, should_wake);
  }
  return !jobs_.empty();
}

void ElasticPool::watch() {
  ::pthread_setname_np(::pthread_self(), "ferry.watchdog");
  MutexLock lock(mutex_);
  while (!stopping_) {
    watch_changed_.wait(lock, [&]() FERRY_REQUIRES(mutex_) { return watching_ || stopping_; });
    const auto before = started_jobs_;
    const auto brief_runs_before = brief_runs_;
    watch_changed_.wait_for(lock, stall_time, [&]() FERRY_REQUIRES(mutex_) { return stopping_; });
    if (successor_ && brief_runs_ == brief_runs_before) {
      jobs_.push_front(std::exchange(successor_, nullptr));
      if (jobs_.size() > idle_) start_thread();
      is_spinning_ = false;
      work_changed_.notify_one();
    }
    watching_ = jobs_.size() > idle_ || brief_runs_ != brief_runs_before;
    if (jobs_.size() <= idle_ || started_jobs_ != before) continue;
    const auto wanted = std::min(jobs_.size() - idle_, 1 + busy() / 4);
    for (std::size_t i = 0; i < wanted; ++i) start_thread();
  }
}

}  // namespace ferry::detail
