#include "fsapi/backends/peer/operation_scope.hpp"

#include "actors/hosting/elastic_pool.hpp"
#include "fsapi/backends/peer/offline_log.hpp"
#include "fsapi/cache/rescuer.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;

/// So that the many calls of one program do not each wait for a home that is away.
constexpr auto time_between_connects = 1s;
constexpr auto time_between_cancellation_checks = 100ms;

}  // namespace

// The analysis does not follow a lock that is a member, so these functions assume it.

ClientLock::ClientLock(ClientDriver& driver) : driver_(driver), lock_(driver.memory_->mutex) {
  (*this)->set_time(Clock::now());
}

ClientLock::~ClientLock() {
  driver_.memory_->mutex.assume_held();
  driver_.set_alarm();
}

delegations::DelegationClient* ClientLock::operator->() const {
  driver_.memory_->mutex.assume_held();
  return &*driver_.client_;
}

void ClientLock::wait_until(const std::function<bool()>& condition) {
  if (condition()) return;
  const ElasticPool::Waiting waiting;
  while (!driver_.progress_.wait_for(lock_, time_between_cancellation_checks, condition)) {
    throw_if_cancelled();
  }
  (*this)->set_time(Clock::now());
}

void ClientLock::await_handovers() {
  wait_until([&] {
    driver_.memory_->mutex.assume_held();
    return driver_.running_handovers_ == 0;
  });
}

void ClientLock::throw_loss(const Loss& loss) { throw driver_.rescuer_->outcome_of(lock_, loss); }

OperationScope::OperationScope(ClientDriver& driver, delegations::Purpose purpose,
                               Connects connects)
    : ClientLock(driver) {
  driver_.memory_->mutex.assume_held();
  auto& client = *driver_.client_;
  if (client.has_left()) throw Error(Errc::shut_down, driver_.settings_.name + " is closed", EIO);
  if (!client.is_connected() && driver_.settings_.is_switched && connects != Connects::always)
    throw Error(Errc::unreachable, "its home is lost", EIO);
  if (!client.is_connected() || driver_.is_connecting_) connect();
  finish(client.prepare(purpose));
  if (!client.may_start(purpose)) wait_until([&] { return client.may_start(purpose); });
  client.begin_operation();
}

OperationScope::~OperationScope() {
  if ((*this)->end_operation()) driver_.progress_.notify_all();
}

void OperationScope::connect() {
  driver_.memory_->mutex.assume_held();
  auto& client = *driver_.client_;
  auto& failure = driver_.connect_failure_;
  wait_until([&] {
    driver_.memory_->mutex.assume_held();
    return !driver_.is_connecting_;
  });
  if (client.is_connected()) return;
  if (failure && !driver_.settings_.is_switched &&
      Clock::now() < driver_.connect_failed_at_ + time_between_connects) {
    throw Error(*failure);
  }
  driver_.is_connecting_ = true;
  // Other threads wait for this attempt, so one caller must not give it up for all.
  const CancellationScope uninterrupted(CancellationScope::never());
  try {
    await_handovers();
    ServedGrant home;
    OfflineLog::Sent sent;
    {
      const auto since = driver_.connected_at_;
      const Unlocked unlocked(lock_);
      home = driver_.settings_.connect();
      if (const auto& log = driver_.settings_.log) sent = log->send(since);
    }
    client.inodes().follow_copies(sent.copies);
    driver_.connected_at_ = std::chrono::system_clock::now().time_since_epoch();
    if (client.has_left()) throw Error(Errc::shut_down, driver_.settings_.name + " is closed");
    client.set_time(Clock::now());
    driver_.link_to(std::move(home));
    finish(client.connect(driver_.link_->home.server.home, driver_.link_->receiver.actor));
    failure.reset();
    driver_.recall_history();
  } catch (const Error& error) {
    client.disconnect(error);
    failure = Error(error.code(), error.what(), EIO);
    driver_.connect_failed_at_ = Clock::now();
  }
  driver_.is_connecting_ = false;
  driver_.progress_.notify_all();
  if (failure) throw Error(*failure);
}

}  // namespace ferry::detail
