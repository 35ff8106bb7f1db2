#pragma once

#include <future>
#include <list>

#include "actors/base/clock.hpp"
#include "offload/jobs/exec_job.hpp"

namespace ferry::detail {

/// Runs programs for any peer. It must last until the runtime has shut down.
class ExecService {
 public:
  explicit ExecService(ExecJob::Services services);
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
  void forget_ended() FERRY_REQUIRES(mutex_);

  ExecJob::Services services_;
  Mutex mutex_;
  std::list<Running> running_ FERRY_GUARDED_BY(mutex_);
  bool is_stopped_ FERRY_GUARDED_BY(mutex_) = false;
};

}  // namespace ferry::detail
