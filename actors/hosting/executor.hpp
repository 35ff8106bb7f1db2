#pragma once

#include <chrono>
#include <functional>
#include <memory>

namespace ferry::detail {

/// System actors have threads of their own, which no handler of an app can hold up.
enum class ThreadClass : bool { task, system };

/// Runs jobs in CAF actors, and hides CAF from the rest of Ferry. Any thread may call it.
class Executor {
 public:
  /// Runs jobs one at a time, in order. A CAF actor takes more memory than all the rest of an idle
  /// actor, so a mailbox has a CAF actor only while it has jobs.
  struct Mailbox;

  Executor();
  /// Waits for all jobs to end.
  ~Executor();

  static std::shared_ptr<Mailbox> make_mailbox(ThreadClass thread_class);
  /// `job` must not throw.
  void post(std::shared_ptr<Mailbox> mailbox, std::function<void()> job);

  [[nodiscard]] bool has_jobs() const;
  /// Whether any job is ready to run, or is running and not waiting for Ferry.
  [[nodiscard]] bool is_busy() const;

  /// Makes wait_until_idle() give up on the jobs that `mailbox` has now and later.
  void abandon(Mailbox& mailbox);
  /// Waits for all jobs to end, but for those of abandoned mailboxes only for `grace` more. Returns
  /// whether those have ended too.
  bool wait_until_idle(std::chrono::milliseconds grace);

 private:
  class System;
  std::unique_ptr<System> system_;
};

}  // namespace ferry::detail
