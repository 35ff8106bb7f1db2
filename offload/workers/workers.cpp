#include "offload/workers/workers.hpp"

#include <pthread.h>

#include "actors/hosting/registry.hpp"
#include "actors/runtime/runtime.hpp"
#include "offload/workers/code_transfer.hpp"
#include "offload/workers/pool_code.hpp"
#include "persistence/base/cancellation.hpp"
#include "persistence/base/heap.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {

Workers::Workers(const WorkerProcess::Services& services, std::shared_ptr<OwnProgram> own_program,
                 StorePtr pool_volume)
    : node_(services),
      own_program_(std::move(own_program)),
      pool_volume_(std::move(pool_volume)),
      code_(services.options.data / "code", services.options.workers.code_bytes),
      confinement_(try_confinement()) {
  const auto& options = node_.options;
  if (!confinement_) {
    log(Severity::warning, fmt::format("{}: {}",
                                       options.workers.allow_unconfined
                                           ? "peers' code will run unconfined, as this user"
                                           : "no worker will run here without --allow-unconfined",
                                       confinement_.error().what()));
  }
  const auto has_type = [](const std::string& type, std::optional<std::uint32_t> version) {
    return version ? find_type(type, *version, false).has_value()
                   : std::ranges::count(registered_types(), type, &ActorType::name) > 0;
  };
  node_.runtime.use_workers(*this, {options.allow_code, options.workers.isolate, has_type});
}

void Workers::stop_all() {
  MutexLock lock(mutex_);
  has_stopped_ = true;
  for (const auto& [id, worker] : workers_) worker->stop();
  auto threads = std::exchange(threads_, {});
  lock.unlock();
  threads.wait();
  uploads_.wait();
}

std::vector<WorkerReport> Workers::report() const {
  const MutexLock lock(mutex_);
  std::vector<WorkerReport> reports;
  reports.reserve(workers_.size());
  for (const auto& [id, worker] : workers_) reports.push_back(worker->report());
  return reports;
}

double Workers::cpu_percent() const {
  double sum = 0;
  for (const auto& each : report()) sum += each.cpu_percent;
  return sum;
}

std::string Workers::confinement_problem() const {
  const MutexLock lock(mutex_);
  return confinement_ ? "" : confinement_.error().what();
}

std::shared_ptr<WorkerProcess> Workers::find(const NodeId& worker) const {
  const MutexLock lock(mutex_);
  const auto found = workers_.find(worker);
  return found != workers_.end() ? found->second : nullptr;
}

void Workers::start(const effect::StartWorker& worker) {
  const MutexLock lock(mutex_);
  if (has_stopped_) return;
  const auto process = workers_[worker.worker] = std::make_shared<WorkerProcess>(node_, worker);
  threads_.run([this, process] { supervise(*process); });
}

void Workers::stop(const effect::StopWorker& worker) {
  if (const auto process = find(worker.worker)) process->stop(worker.if_running);
}

void Workers::before_frames_of(const NodeId& worker) {
  if (const auto process = find(worker)) process->forward_output();
}

void Workers::supervise(WorkerProcess& worker) {
  ::pthread_setname_np(::pthread_self(), "ferry.worker");
  const auto& order = worker.order();
  WorkerExit exit;
  try {
    const CancellationScope until_stopped(
        CancellationScope::when([&] { return worker.is_stopping(); }));
    const bool is_confined = decide_on_confinement();
    exit = worker.run(get_build(order), is_confined);
  } catch (const Error& error) {
    exit.cause = error;
  } catch (const std::exception& error) {
    exit.cause = Error(Errc::io, error.what());
  }
  MutexLock lock(mutex_);
  workers_.erase(order.worker);
  [[maybe_unused]] const bool was_last = workers_.empty();
  lock.unlock();
  // A node that is stopping must not have the homes offer their tasks again.
  if (has_stopped_) return;
  bool had_tasks = false;
  const std::string_view cause = exit.cause.what();
  const std::string first_line(cause.substr(0, cause.find('\n')));
  node_.runtime.step([&](Router& router) {
    had_tasks = router.workers().tasks_in(order.worker) > 0;
    router.workers().exited(order.worker, std::move(exit));
  });
  if (had_tasks)
    log(Severity::warning,
        fmt::format("for \"{}\": {}", node_.roster.name_of(order.home), first_line));
  // The allocator would keep the buffers through which code has come.
  if (was_last) return_free_memory();
}

bool Workers::decide_on_confinement() {
  if (confinement_problem().empty()) return true;
  // An administrator may have allowed it since.
  auto tried = try_confinement();
  const MutexLock lock(mutex_);
  confinement_ = std::move(tried);
  if (confinement_ || node_.options.workers.allow_unconfined) return confinement_.has_value();
  throw Error(Errc::denied,
              fmt::format("{} (allow that there, or start it with --allow-unconfined)",
                          confinement_.error().what()));
}

StoredBuild Workers::get_build(const effect::StartWorker& order) {
  if (!order.program) return code_.get(node_.roster.id(), own_program_->key(), *own_program_);
  if (pool_volume_ && !node_.runtime.link_to(order.home).up) {
    PoolCode pool(*pool_volume_, order.home, order.program);
    return code_.get(order.home, order.program, pool);
  }
  HomeCode home(node_.runtime, node_.content, order.home, order.program);
  auto build = code_.get(order.home, order.program, home);
  if (!pool_volume_) return build;
  uploads_.run([this, order, build] {
    const CancellationScope until_stopped(
        CancellationScope::when([&] { return has_stopped_.load(); }));
    const auto stored =
        as_result([&] { PoolCode(*pool_volume_, order.home, order.program).store(build); });
    if (!stored && !has_stopped_)
      log(Severity::warning, stored.error().within("cannot store code for the pool").what());
  });
  return build;
}

}  // namespace ferry::detail
