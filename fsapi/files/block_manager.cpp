#include "fsapi/files/block_manager.hpp"

#include <fmt/core.h>

#include "actors/hosting/elastic_pool.hpp"
#include "actors/runtime.hpp"
#include "fsapi/files/system_actor.hpp"

namespace ferry::detail {

BlockManager::BlockManager(Runtime& runtime, std::shared_ptr<DiskFile> disk,
                           std::shared_ptr<SharedBudget> budget)
    : runtime_(runtime.shared_from_this()),
      disk_(std::move(disk)),
      budget_(std::move(budget)),
      mutex_(budget_ ? budget_->mutex : disk_mutex_),
      replica_(disk_ ? static_cast<Content&>(*disk_) : cache_.emplace(budget_->budget)) {}

std::shared_ptr<BlockManager> BlockManager::native(Runtime& runtime, std::shared_ptr<DiskFile> disk,
                                                   const std::string& name) {
  auto blocks = std::make_shared<BlockManager>(runtime, std::move(disk), nullptr);
  blocks->spawn(name);
  return blocks;
}

std::shared_ptr<BlockManager> BlockManager::caching(Runtime& runtime, const Address& file,
                                                    Pin keep_open,
                                                    std::shared_ptr<SharedBudget> budget,
                                                    const std::string& name) {
  auto blocks = std::make_shared<BlockManager>(runtime, nullptr, std::move(budget));
  blocks->file_ = file;
  blocks->keep_open_ = std::move(keep_open);
  blocks->spawn(name);
  return blocks;
}

void BlockManager::spawn(const std::string& name) {
  static const ActorType type{"ferry.blocks", 1};
  const auto handle = [weak = weak_from_this()](const Payload& arguments) {
    const auto order = value_or_throw(decode<Order>(arguments.bytes));
    if (const auto self = weak.lock()) self->receive(order);
    return Payload();
  };
  const auto describe = [weak = weak_from_this(), name] {
    const auto self = weak.lock();
    return self ? name + ": " + self->describe() : name;
  };
  instance_ = runtime_->spawn(
      type, std::make_unique<SystemActor>(handle, "each node that uses a file has its own blocks"),
      {Lane::system, describe});
}

BlockManager::~BlockManager() {
  std::vector<Request> last;
  if (cache_) {
    const std::lock_guard lock(mutex_);
    replica_.leave(keep_open_);
    last = replica_.take(Clock::now());
    cache_->clear();
  }
  if (last.empty()) {
    runtime_->retire(instance_);
    return;
  }
  // The actor stays until the File has heard, or a Revoke that bounced could overtake the writes.
  const auto retire = [&runtime = *runtime_, instance = instance_](const Result<Payload>&) {
    runtime.retire(instance);
  };
  for (auto& request : last) {
    const bool is_last = &request == &last.back();
    runtime_->send(&instance_, letter_to(file_, Petition{address(), std::move(request)}),
                   is_last ? Runtime::Completion(retire) : nullptr);
  }
}

void BlockManager::perform(Operation& operation) {
  std::unique_lock lock(mutex_);
  if (disk_ && operation.kind == Operation::Kind::command && replica_.is_alone()) {
    // Only a truncation must exclude other operations, and a sync can take long.
    if (operation.action != Action::truncate) lock.unlock();
    const auto facts = disk_->perform(operation.action, operation.offset);
    operation.result = facts.map([](const Facts& each) { return each.attributes.size; });
    if (facts) operation.facts = *facts;
    return;
  }
  const auto now = Clock::now();
  replica_.submit(operation, now);
  finish_step(now);
  if (operation.result) return;
  const ElasticPool::Waiting waiting;
  progress_.wait(lock, [&] { return operation.result.has_value(); });
}

void BlockManager::receive(const Order& order) {
  const std::lock_guard lock(mutex_);
  const auto now = Clock::now();
  replica_.receive(order, now);
  finish_step(now);
  progress_.notify_all();
}

void BlockManager::fail(const Error& cause) {
  const std::lock_guard lock(mutex_);
  replica_.fail(cause);
  if (cache_) cache_->clear();
  progress_.notify_all();
}

bool BlockManager::has_failed() {
  const std::lock_guard lock(mutex_);
  return replica_.has_failed();
}

void BlockManager::finish_step(Time now) {
  for (auto& request : replica_.take(now)) {
    const auto on_reply = [weak = weak_from_this(),
                           &alarms = runtime_->alarms()](const Result<Payload>& reply) {
      if (reply) return;
      alarms.soon([weak, cause = reply.error()] {
        if (const auto self = weak.lock()) self->fail(cause);
      });
    };
    runtime_->send(&instance_, letter_to(file_, Petition{address(), std::move(request)}), on_reply);
  }
  if (budget_) budget_->budget.enforce();

  if (replica_.deadline() == never || std::exchange(alarm_set_, true)) return;
  runtime_->alarms().at(replica_.deadline(), [weak = weak_from_this()] {
    const auto self = weak.lock();
    if (!self) return;
    const std::lock_guard lock(self->mutex_);
    self->alarm_set_ = false;
    self->finish_step(Clock::now());
  });
}

std::string BlockManager::describe() {
  const std::lock_guard lock(mutex_);
  if (!cache_) return replica_.is_alone() ? "on the disk, not shared" : "on the disk, shared";
  return fmt::format("{} bytes cached, {} not yet home", cache_->cached_bytes(),
                     cache_->unstored_bytes());
}

}  // namespace ferry::detail
