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
  /// Coarser than one write, so that the teeth of a journal's comings and goings even out.
  static constexpr std::uint64_t step_bytes = 128U << 10U;
  static constexpr std::size_t window = 16;

  bool should_close(std::uint64_t written, std::uint64_t overwritten) override;

 private:
  std::deque<std::pair<double, double>> points_;
  std::uint64_t next_point_at_ = step_bytes;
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
