#pragma once

#include "actors/hosting/background.hpp"
#include "actors/runtime/extension.hpp"
#include "fsapi/frontends/thread_group.hpp"
#include "offload/workers/own_program.hpp"
#include "offload/workers/worker_process.hpp"
#include "persistence/objects/registry.hpp"

namespace ferry::detail {

/// A node's workers: gets the code for each, and gives it a thread that watches its process. Any
/// thread may call it. It must last until the runtime has shut down.
class Workers final : public WorkerSupervisor {
 public:
  /// Call it before the runtime starts. `own_program` is needed if loaded types are isolated.
  /// `pool_volume` is null unless the node is a member of a pool that keeps tasks.
  Workers(const WorkerProcess::Services& services, std::shared_ptr<OwnProgram> own_program,
          StorePtr pool_volume);
  ~Workers() override { stop_all(); }

  /// Call it before the runtime shuts down. It waits for all processes to end.
  void stop_all();

  [[nodiscard]] std::vector<WorkerReport> report() const;
  [[nodiscard]] double cpu_percent() const;
  /// Why the kernel cannot confine a worker. Empty if it can.
  [[nodiscard]] std::string confinement_problem() const;

  void start(const effect::StartWorker& worker) override;
  void stop(const effect::StopWorker& worker) override;
  void before_frames_of(const NodeId& worker) override;

 private:
  [[nodiscard]] std::shared_ptr<WorkerProcess> find(const NodeId& worker) const;
  void supervise(WorkerProcess& worker);
  /// Throws if a worker can be neither confined nor run without.
  bool decide_on_confinement();
  StoredBuild get_build(const effect::StartWorker& order);

  WorkerProcess::Services node_;
  std::shared_ptr<OwnProgram> own_program_;
  StorePtr pool_volume_;
  CodeStore code_;
  std::atomic<bool> has_stopped_ = false;
  mutable Mutex mutex_;
  Result<> confinement_ FERRY_GUARDED_BY(mutex_);
  std::map<NodeId, std::shared_ptr<WorkerProcess>> workers_ FERRY_GUARDED_BY(mutex_);
  ThreadGroup threads_ FERRY_GUARDED_BY(mutex_);
  JobGroup uploads_;
};

}  // namespace ferry::detail
