#pragma once

#include <atomic>
#include <condition_variable>
#include <mutex>
#include <optional>

#include "actors/hosting/elastic_pool.hpp"
#include "actors/hosting/spinner.hpp"
#include "actors/wire/frames.hpp"

namespace ferry::detail {

/// Where the reply to one message lands.
class Promise {
 public:
  explicit Promise(const Address& actor) : actor_(actor) {}

  [[nodiscard]] const Address& actor() const { return actor_; }

  /// Set by the sender, before another thread can cancel.
  void set_message(const MessageId& id) { message_ = id; }
  [[nodiscard]] const MessageId& message() const { return message_; }

  /// Returns false, and changes nothing, if it has a result already.
  bool set(Result<Payload> result) {
    {
      const std::lock_guard lock(mutex_);
      if (result_) return false;
      result_ = std::move(result);
    }
    has_arrived_ = true;
    arrived_.notify_all();
    return true;
  }

  /// Null if `timeout` passes first. With none, it waits: each message ends in a reply.
  const Result<Payload>* wait(std::optional<Duration> timeout = std::nullopt) {
    if (has_arrived_) return &*result_;
    std::unique_lock lock(mutex_, std::defer_lock);
    if (timeout == Duration::zero()) {
      lock.lock();
    } else {
      const ElasticPool::Waiting waiting;
      const Spinner spinner;
      spinner.spin_until([&] { return has_arrived_.load(); });
      lock.lock();
      const auto done = [&] { return result_.has_value(); };
      if (timeout && *timeout < std::chrono::years(100)) {
        arrived_.wait_for(lock, *timeout, done);
      } else {
        arrived_.wait(lock, done);
      }
    }
    return result_ ? &*result_ : nullptr;
  }

 private:
  Address actor_;
  MessageId message_;
  std::mutex mutex_;
  std::condition_variable arrived_;
  std::optional<Result<Payload>> result_;
  std::atomic<bool> has_arrived_ = false;
};

}  // namespace ferry::detail
