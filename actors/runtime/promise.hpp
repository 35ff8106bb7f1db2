#pragma once

#include <atomic>
#include <optional>

#include "actors/hosting/elastic_pool.hpp"
#include "actors/hosting/spinner.hpp"
#include "actors/recovery/incarnation.hpp"
#include "actors/wire/frames.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// Where the reply to one message lands.
class Promise {
 public:
  /// The result counts as an input of `caller`, unless that is null.
  explicit Promise(const Address& actor, std::shared_ptr<Incarnation> caller = nullptr)
      : actor_(actor), caller_(std::move(caller)) {}

  [[nodiscard]] const Address& actor() const { return actor_; }

  /// Set by the sender, before another thread can cancel.
  void set_message(const MessageId& id) { message_ = id; }
  [[nodiscard]] const MessageId& message() const { return message_; }

  /// Returns false, and changes nothing, if the promise has a result already.
  bool set(Result<Payload> result) {
    {
      const MutexLock lock(mutex_);
      if (has_arrived_) return false;
      if (caller_) caller_->note_input();
      result_ = std::move(result);
      has_arrived_ = true;
    }
    arrived_.notify_all();
    return true;
  }

  /// Null if `timeout` passes first. With no timeout it waits for good: each message gets a reply.
  const Result<Payload>* wait(std::optional<Duration> timeout = std::nullopt) {
    if (!has_arrived_ && timeout != Duration::zero()) block(timeout);
    return has_arrived_ ? &*result_ : nullptr;
  }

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
  /// Written once, under `mutex_`. It may be read with no lock once `has_arrived_` is set.
  std::optional<Result<Payload>> result_;
  std::atomic<bool> has_arrived_ = false;
};

}  // namespace ferry::detail
