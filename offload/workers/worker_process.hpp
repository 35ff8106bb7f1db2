#pragma once

#include "actors/protocol/workers/worker_proxy.hpp"
#include "ferry/node_options.hpp"
#include "fsapi/content/content_cache.hpp"
#include "offload/workers/code_store.hpp"
#include "offload/workers/process_usage.hpp"
#include "offload/workers/worker_output.hpp"
#include "offload/workers/worker_state.hpp"

namespace ferry::detail {

/// A worker as ferry ps shows it.
struct WorkerReport {
  NodeId id;
  NodeId home;
  pid_t process = 0;    ///< 0 while its code is being fetched.
  std::string program;  ///< The name of its executable.
  std::string build;    ///< A hash of all its files.
  bool is_confined = false;
  ProcessUsage usage;
  double cpu_percent = 0;  ///< Of one core, in the last second.
};

/// The supervisor's side of one worker: starts its process, watches it, and finds out how it has
/// ended. Any thread may call it, except for run().
class WorkerProcess {
 public:
  struct Services {
    Runtime& runtime;
    const Roster& roster;
    const NodeOptions& options;
    content::ContentCache& content;
    content::CacheDirectory content_directory;
  };

  WorkerProcess(const Services& services, const effect::StartWorker& order);

  /// Returns once the process has ended, or could not be started.
  WorkerExit run(const StoredBuild& build, bool is_confined);

  /// As in effect::StopWorker.
  void stop(const Address& if_running = {});
  [[nodiscard]] bool is_stopping() const;
  void forward_output() { output_.forward(); }

  [[nodiscard]] const effect::StartWorker& order() const { return order_; }
  [[nodiscard]] WorkerReport report() const;

 private:
  /// Why the supervisor has killed the process.
  struct Verdict {
    WorkerExit::Blame blame{};
    std::string reason;
  };

  [[nodiscard]] Launcher::Command command_for(const StoredBuild& build, bool is_confined) const;
  void create_state(const StoredBuild& build, bool is_confined, const Address& content_store);
  [[nodiscard]] WorkerState::Summary read_summary() const;
  [[nodiscard]] std::vector<WorkerExit::Running> read_running() const;

  /// Returns when the process has ended. The result is set if the supervisor has killed it.
  std::optional<Verdict> watch(Launcher& launcher);
  std::optional<Verdict> judge(Time now);
  std::optional<Verdict> measure(Time now);
  void stop_if_idle(Time now);
  [[nodiscard]] WorkerExit explain(const Launcher::Outcome& outcome,
                                   const std::optional<Verdict>& verdict) const;

  Services node_;
  effect::StartWorker order_;
  Descriptor wake_;
  WorkerOutput output_;

  mutable Mutex mutex_;
  WorkerReport report_ FERRY_GUARDED_BY(mutex_);
  Time stop_at_ FERRY_GUARDED_BY(mutex_) = never;
  /// Actors that were killed, and when their handlers must have returned.
  std::multimap<Time, Address> doomed_ FERRY_GUARDED_BY(mutex_);

  // Only run() uses the rest.
  Descriptor state_;
  Time started_at_;
  Time busy_at_;                        ///< When it last had an actor.
  std::uint32_t counts_when_busy_ = 0;  ///< WorkerState::Summary::counts at that time.
  Time measure_at_;
  std::pair<Time, Duration> cpu_sample_;
};

}  // namespace ferry::detail
