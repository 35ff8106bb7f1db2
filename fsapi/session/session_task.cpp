#include "fsapi/session/session_task.hpp"

#include "actors/runtime/activation.hpp"

namespace ferry::detail {

void SessionTask::adopt_caller() {
  const auto* activation = Activation::current();
  if (activation == nullptr || !activation->task() || latest_ == activation->task().get()) return;
  const MutexLock handover(handover_mutex_);
  release();
  activation->task()->add(&writer_);
  actor_.belong_to(activation->instance().actor);
  const MutexLock lock(mutex_);
  task_ = activation->task();
  has_blocks_ = task_->blocks() != nullptr;
  latest_ = task_.get();
}

void SessionTask::release() {
  if (const auto task = get()) task->remove(&writer_);
}

std::shared_ptr<Incarnation> SessionTask::get() {
  if (latest_ == nullptr) return nullptr;
  const MutexLock lock(mutex_);
  return task_;
}

std::shared_ptr<Incarnation> SessionTask::recorded_at(const NodeId& home) {
  auto task = get();
  if (!task || !is_recorded_at(*task, home)) return nullptr;
  return task;
}

bool SessionTask::is_recorded_caller() {
  const auto* activation = Activation::current();
  const auto task = get();
  return activation != nullptr && task && task == activation->task() && task->is_recorded();
}

bool SessionTask::is_over() {
  const auto task = get();
  return task && task->is_over();
}

}  // namespace ferry::detail
