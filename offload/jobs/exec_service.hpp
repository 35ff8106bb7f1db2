#pragma once

#include <future>
#include <list>

#include "actors/base/clock.hpp"
#include "ferry/node_options.hpp"
#include "offload/jobs/exec_job.hpp"

namespace ferry::detail {

/// Runs programs for the peers that have the right. It must last until the runtime has shut down.
class ExecService {
 public:
  ExecService(ExecJob::Services services, const Roster& roster, const NodeOptions& options);
  ExecService(const ExecService&) = delete;
  ExecService& operator=(const ExecService&) = delete;
  ~ExecService();

  /// Ends all programs, and waits until their writes are home and their callers know, or until
  /// `deadline`.
  void stop(Time deadline);

  std::size_t running();

 private:
  struct Running {
    std::shared_ptr<ExecJob> job;
    std::future<void> thread;  ///< It blocks on the program's pipes.
  };

  Payload start(const Payload& arguments);
  /// Throws unless the peer that asks may run the program.
  [[nodiscard]] std::optional<Confinement> confinement_for(const ExecRequest& request) const;
  void forget_ended() FERRY_REQUIRES(mutex_);

  ExecJob::Services services_;
  const Roster& roster_;
  const NodeOptions& options_;
  Mutex mutex_;
  std::list<Running> running_ FERRY_GUARDED_BY(mutex_);
  bool is_stopped_ FERRY_GUARDED_BY(mutex_) = false;
};

}  // namespace ferry::detail
