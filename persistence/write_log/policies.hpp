// The policies of the MobiFS paper, as state machines without I/O.
#pragma once

#include <array>
#include <deque>
#include <list>

#include "ferry/memory_options.hpp"

namespace ferry::detail {

/// Closes at the peak of the curve of overwritten bytes over written ones: once a line through its
/// last points no longer rises, more staleness would save no more writes.
class PeakOfOverwrites final : public ClosingPolicy {
 public:
  static constexpr std::size_t window = 16;
  static constexpr std::uint64_t least_step_bytes = 4U << 10U;
  static constexpr std::uint64_t most_step_bytes = 128U << 10U;

  /// The curve gets a point each `step_bytes`. `on_write`, if any, hears `written` at each write.
  explicit PeakOfOverwrites(std::uint64_t step_bytes,
                            std::function<void(std::uint64_t)> on_write = nullptr)
      : step_bytes_(step_bytes), on_write_(std::move(on_write)) {}

  bool should_close(std::uint64_t written, std::uint64_t overwritten) override;

 private:
  const std::uint64_t step_bytes_;
  const std::function<void(std::uint64_t)> on_write_;
  std::deque<std::pair<double, double>> points_;
  std::uint64_t next_point_at_ = step_bytes_;
};

/// Makes the PeakOfOverwrites for each transaction of one volume, with a step that suits the app. A
/// coarse step evens out the comings and goings of a journal, but an app that writes little would
/// never fill a window of those. So a window is what the app wrote in `window_time` during its last
/// transaction. The step starts at the least, and grows at most `most_growth` times at once.
class ScaledPeaks {
 public:
  using Time = std::chrono::steady_clock::time_point;
  static constexpr std::chrono::seconds window_time{4};
  static constexpr std::uint64_t most_growth = 8;

  explicit ScaledPeaks(std::function<Time()> now = std::chrono::steady_clock::now)
      : now_(std::move(now)) {}

  /// Call it when a transaction has ended. The result must not outlast this object.
  std::unique_ptr<ClosingPolicy> operator()();

 private:
  std::function<Time()> now_;
  std::uint64_t step_bytes_ = PeakOfOverwrites::least_step_bytes;
  // Of the open transaction.
  std::uint64_t written_ = 0;
  Time first_write_;
};

/// Users act in bursts with long pauses between. Once a pause has outlasted a multiple of the short
/// intervals, it is taken to be as long as the shortest of the recent long ones.
class IntervalMachine final : public IdlePredictor {
 public:
  static constexpr std::size_t history = 4;
  static constexpr int multiple = 5;
  /// Events that are closer, as of one drag, are one operation.
  static constexpr Time one_operation{50};

  void user_acted(Time now) override;
  Forecast forecast(Time now) override;

 private:
  [[nodiscard]] Time timeout() const;

  std::optional<Time> last_;
  std::deque<Time> short_{Time(400)};
  std::deque<Time> long_{Time(5000)};
};

/// An app that has been passed over moves up a queue, and the highest whose oldest transaction fits
/// goes first, with as many more as fit.
class ThreeQueues final : public CheckpointScheduler {
 public:
  Choice choose(std::span<const App> apps, std::uint64_t room) override;

 private:
  std::array<std::list<std::uint64_t>, 3> queues_;  ///< From the most urgent.
};

}  // namespace ferry::detail
