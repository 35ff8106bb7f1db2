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

thread_local ElasticPool* current_pool = nullptr;

}  // namespace

ElasticPool::Waiting::Waiting() : pool_(current_pool) {
  if (pool_ == nullptr) return;
  const std::lock_guard lock(pool_->mutex_);
  ++pool_->waiting_;
  if (!pool_->jobs_.empty()) pool_->provide_thread();
}

ElasticPool::Waiting::~Waiting() {
  if (pool_ == nullptr) return;
  const std::lock_guard lock(pool_->mutex_);
  --pool_->waiting_;
}

ElasticPool::ElasticPool(const char* thread_name)
    : thread_name_(thread_name), usual_threads_(std::max(2U, std::thread::hardware_concurrency())) {
  watchdog_ = std::thread([this] { watch(); });
}

ElasticPool::~ElasticPool() {
  std::unique_lock lock(mutex_);
  stopping_ = true;
  work_changed_.notify_all();
  watch_changed_.notify_all();
  watch_changed_.wait(lock, [&] { return threads_.empty(); });
  lock.unlock();
  watchdog_.join();
  if (retired_.joinable()) retired_.join();
}

void ElasticPool::run(std::function<void()> job) {
  std::unique_lock lock(mutex_);
  jobs_.push_back(std::move(job));
  provide_thread();
  const bool is_seen = is_spinning_.exchange(false);
  lock.unlock();
  if (!is_seen) work_changed_.notify_one();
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
  std::unique_lock lock(mutex_);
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

bool ElasticPool::wait_for_job(std::unique_lock<std::mutex>& lock) {
  if (!jobs_.empty()) return true;
  const Spinner spinner;
  if (Spinner::waits_are_short() && !std::exchange(has_spinner_, true)) {
    is_spinning_ = true;
    lock.unlock();
    spinner.spin_until([&] { return !is_spinning_ && lock.try_lock(); });
    if (!lock) lock.lock();
    is_spinning_ = has_spinner_ = false;
  }
  const auto has_news = [&] { return !jobs_.empty() || stopping_; };
  if (threads_.size() <= usual_threads_) {
    work_changed_.wait(lock, has_news);
  } else {
    work_changed_.wait_for(lock, spare_thread_lifetime, has_news);
  }
  return !jobs_.empty();
}

void ElasticPool::watch() {
  ::pthread_setname_np(::pthread_self(), "ferry.watchdog");
  std::unique_lock lock(mutex_);
  while (!stopping_) {
    watch_changed_.wait(lock, [&] { return watching_ || stopping_; });
    const auto before = started_jobs_;
    watch_changed_.wait_for(lock, stall_time, [&] { return stopping_; });
    watching_ = jobs_.size() > idle_;
    if (!watching_ || started_jobs_ != before) continue;
    const auto wanted = std::min(jobs_.size() - idle_, 1 + busy() / 4);
    for (std::size_t i = 0; i < wanted; ++i) start_thread();
  }
}

}  // namespace ferry::detail
