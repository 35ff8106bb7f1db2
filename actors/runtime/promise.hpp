#pragma once

#include <atomic>
#include <optional>

#include "actors/hosting/elastic_pool.hpp"
#include "actors/hosting/spinner.hpp"
#include "actors/recovery/incarnation.hpp"
#include "actors/wire/frames.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// Where the reply to one message lands, or the result of any other future. Any thread may call it.
class Promise {
 public:
  /// A result that is made in this process, in place of a Payload.
  struct Local {
    std::shared_ptr<void> value;
    bool is_failure = false;
  };

  /// The result counts as an input of `caller`, unless that is null.
  explicit Promise(const Address& actor, std::shared_ptr<Incarnation> caller = nullptr)
      : actor_(actor), caller_(std::move(caller)) {}

  /// The actor that is called. Empty if the promise is not for a message.
  [[nodiscard]] const Address& actor() const { return actor_; }

  /// Set by the sender, before another thread can cancel.
  void set_message(const MessageId& id) { message_ = id; }
  [[nodiscard]] const MessageId& message() const { return message_; }

  /// Returns false, and changes nothing, if the promise has a result already. Otherwise it runs the
  /// jobs of when_set(), so the caller should hold no lock.
  bool set(Result<Payload> result) { return set(std::move(result), {nullptr, false}); }
  bool set(Result<Payload> result, Local local) {
    MutexLock lock(mutex_);
    if (has_arrived_) return false;
    if (caller_) caller_->note_input();
    result_ = std::move(result);
    local_ = std::move(local);
    has_arrived_ = true;
    const auto jobs = std::exchange(jobs_, {});
    lock.unlock();
    arrived_.notify_all();
    for (const auto& job : jobs) job();
    return true;
  }

  /// Runs `job` now if there is a result, and else when there is one. It must not block or throw.
  void when_set(std::function<void()> job) {
    MutexLock lock(mutex_);
    if (!has_arrived_) return jobs_.push_back(std::move(job));
    lock.unlock();
    job();
  }

  /// Null if `timeout` passes first. With no timeout it waits for good: each message gets a reply.
  const Result<Payload>* wait(std::optional<Duration> timeout = std::nullopt) {
    if (!has_arrived_ && timeout != Duration::zero()) block(timeout);
    return has_arrived_ ? &*result_ : nullptr;
  }
  /// Only once there is a result.
  [[nodiscard]] const Local& local() const { return local_; }

 private:
  void block(std::optional<Duration> timeout) {
    const ElasticPool::Waiting waiting;
    const Spinner spinner;
    const auto has_arrived = [&] { return has_arrived_.load(); };
    spinner.spin_until(has_arrived);
    if (has_arrived()) return;
    MutexLock lock(mutex_);
    if (timeout && *timeout < std::chrono::years(100)) {
      arrived_.wait_for(lock, *timeout, has_arrived);
    } else {
      arrived_.wait(lock, has_arrived);
    }
  }

  Address actor_;
  std::shared_ptr<Incarnation> caller_;
  MessageId message_;
  Mutex mutex_;
  CondVar arrived_;
  std::vector<std::function<void()>> jobs_ FERRY_GUARDED_BY(mutex_);
  /// These two are written once, under `mutex_`. They may be read with no lock once `has_arrived_`
  /// is set.
  std::optional<Result<Payload>> result_;
  Local local_;
  std::atomic<bool> has_arrived_ = false;
};

}  // namespace ferry::detail
