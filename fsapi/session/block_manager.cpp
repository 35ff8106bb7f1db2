#include "fsapi/session/block_manager.hpp"

#include "actors/hosting/elastic_pool.hpp"
#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"

namespace ferry::detail {

BlockManager::BlockManager(Runtime& runtime, std::shared_ptr<Content> content,
                           std::shared_ptr<Mutex> mutex)
    : runtime_(runtime.shared_from_this()),
      mutex_owner_(std::move(mutex)),
      mutex_(*mutex_owner_),
      content_(std::move(content)),
      replica_(*content_) {}

bool BlockManager::perform(Operation& operation) {
  MutexLock lock(mutex_);
  if (!submit(operation)) return false;
  wait(lock, operation);
  return true;
}

bool BlockManager::begin(Operation& operation) {
  const MutexLock lock(mutex_);
  return submit(operation);
}

void BlockManager::await(const Operation& operation) {
  MutexLock lock(mutex_);
  wait(lock, operation);
}

bool BlockManager::submit(Operation& operation) {
  if (withdrawn_) return false;
  // The File actor hears of the first such write at once, in case this node is lost with it.
  const bool is_plain_write = !operation.data.empty() && !operation.author && content_->is_cache();
  if (is_plain_write && !std::exchange(irreplaceable_, true) && introduced_ &&
      !replica_.has_failed()) {
    send(Release{}, on_reply());
  }
  const auto now = Clock::now();
  replica_.submit(operation, now);
  if (operation.kind == Operation::Kind::read) count_read(operation.result.has_value());
  finish_step(now);
  return true;
}

void BlockManager::wait(MutexLock& lock, const Operation& operation) {
  if (operation.result) return;
  const ElasticPool::Waiting waiting;
  progress_.wait(lock, [&] { return operation.result.has_value(); });
}

void BlockManager::hand_over(const Claim& next) {
  const MutexLock lock(mutex_);
  if (withdrawn_) return;
  const auto now = Clock::now();
  replica_.offer(replica_.all_but_own(next), now, next.read);
  finish_step(now);
}

bool BlockManager::has_failed() const {
  const MutexLock lock(mutex_);
  return replica_.has_failed();
}

void BlockManager::fail(const Error& cause) {
  const MutexLock lock(mutex_);
  replica_.fail(cause);
  finish_step(Clock::now());
}

void BlockManager::apply(const Order& order, Time now) {
  if (const auto* reclaim = std::get_if<StartReclaim>(&order)) file_ = reclaim->file;
  replica_.receive(order, now);
}

void BlockManager::finish_step(Time now) {
  for (auto& request : replica_.take(now)) enqueue(std::move(request));
  wake_at(replica_.deadline());
  progress_.notify_all();
}

void BlockManager::send(Request request, OnReply on_reply) {
  LeaseRequest lease_request{instance_.actor, !std::exchange(introduced_, true), std::move(request),
                             irreplaceable_};
  runtime_->send(&instance_, message_to(file_, ToFile(std::move(lease_request))),
                 std::move(on_reply));
}

void BlockManager::wake_at(Time time) {
  if (time >= wakes_at_) return;
  wakes_at_ = time;
  runtime_->alarms().at(time, [weak = weak_from_this(), actor = instance_.actor] {
    if (const auto self = weak.lock())
      self->runtime_->send(nullptr, message_to(actor, ToBlocks()), {});
  });
}

}  // namespace ferry::detail
