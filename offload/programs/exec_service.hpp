#pragma once

#include <future>
#include <list>
#include <mutex>

#include "actors/base/clock.hpp"
#include "ferry/detail/behavior.hpp"

namespace ferry::detail {

class ExecJob;

/// Runs programs for any peer. It must last until `runtime` has shut down.
class ExecService {
 public:
  explicit ExecService(Runtime& runtime);
  ExecService(const ExecService&) = delete;
  ExecService& operator=(const ExecService&) = delete;
  ~ExecService();

  /// Ends all programs, and waits until their writes are home and their callers know, or until
  /// `deadline`.
  void stop(Time deadline);

  std::size_t running();

 private:
  void forget_ended();
  struct Running {
    std::shared_ptr<ExecJob> job;
    std::future<void> thread;
  };

  Payload start(const Payload& arguments);

  Runtime& runtime_;
  std::mutex mutex_;
  std::list<Running> running_;
  bool is_stopped_ = false;
};

}  // namespace ferry::detail
