#pragma once

#include <functional>
#include <memory>

namespace ferry::detail {

/// System actors have threads of their own, which no handler of an app can hold up.
enum class Lane : bool { task, system };

/// Keeps CAF from the rest of Ferry.
class Stage {
 public:
  /// A CAF actor that runs jobs one at a time, in order. It ends when this handle is destroyed and
  /// the jobs posted before are done.
  class Mailbox {
   public:
    virtual ~Mailbox() = default;
    /// `job` must not throw.
    virtual void post(std::function<void()> job) = 0;
  };

  Stage();
  /// Waits for all actors to end.
  ~Stage();

  std::unique_ptr<Mailbox> spawn(Lane lane);

 private:
  struct System;
  std::unique_ptr<System> system_;
};

}  // namespace ferry::detail
