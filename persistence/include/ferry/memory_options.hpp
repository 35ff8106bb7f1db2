// The limits and the three policies of memory volumes. docs/memory.md explains them.
#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <span>

namespace ferry {

/// Says where one transaction ends. Each has one of its own. The limits hold whatever it says.
class ClosingPolicy {
 public:
  virtual ~ClosingPolicy() = default;
  /// After each write, with the transaction's bytes so far, in whole pages. `overwritten` of them
  /// have been replaced or removed since, and will never reach the disk.
  virtual bool should_close(std::uint64_t written, std::uint64_t overwritten) = 0;
};

/// Says when the user is unlikely to notice a checkpoint. Times count from any fixed start.
class IdlePredictor {
 public:
  using Time = std::chrono::milliseconds;
  struct Forecast {
    Time idle{0};             ///< From now. 0 if the user is busy.
    Time ask_again_after{0};  ///< Unless the user acts first.
  };

  virtual ~IdlePredictor() = default;
  virtual void user_acted(Time now) = 0;
  virtual Forecast forecast(Time now) = 0;
};

/// Says whose closed transactions go to the disk in an idle interval.
class CheckpointScheduler {
 public:
  struct App {
    std::uint64_t id = 0;
    std::span<const std::uint64_t> transactions;  ///< Their bytes, from the oldest. Never empty.
  };
  struct Choice {
    std::size_t app = 0;    ///< Its index.
    std::size_t count = 1;  ///< Of its oldest transactions, which are merged.
  };

  virtual ~CheckpointScheduler() = default;
  /// `apps` is not empty. The disk takes about `room` bytes in the interval.
  virtual Choice choose(std::span<const App> apps, std::uint64_t room) = 0;
};

/// What is left empty comes from [memory] in `ferry.toml`, or else from a default. Ferry calls a
/// policy from one thread at a time, and it must neither block nor throw.
struct MemoryOptions {
  /// The most that a crash can lose of one volume. By default 64 MiB.
  std::uint64_t stale_bytes = 0;
  /// A checkpoint starts when a change is this old. By default 10 s.
  std::chrono::milliseconds stale_time{0};
  /// For the unsaved pages of all volumes. By default 1/16 of the machine's memory.
  std::uint64_t memory_bytes = 0;

  std::function<std::unique_ptr<ClosingPolicy>()> closing;
  std::shared_ptr<IdlePredictor> predictor;
  std::shared_ptr<CheckpointScheduler> scheduler;
};

}  // namespace ferry
