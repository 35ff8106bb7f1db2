#include "persistence/write_log/policies.hpp"

#include <algorithm>
#include <utility>
#include <vector>

namespace ferry::detail {

bool PeakOfOverwrites::should_close(std::uint64_t written, std::uint64_t overwritten) {
  if (on_write_) on_write_(written);
  if (written < next_point_at_) return false;
  next_point_at_ = written + step_bytes_;
  points_.emplace_back(written, static_cast<double>(overwritten) / static_cast<double>(written));
  if (points_.size() > window) points_.pop_front();
  if (points_.size() < window) return false;
  double mean = 0;
  for (const auto& [x, y] : points_) mean += x / window;
  double slope = 0;  // Of the least squares, but for a positive factor.
  for (const auto& [x, y] : points_) slope += (x - mean) * (y - points_.front().second);
  return slope <= 0;
}

std::unique_ptr<ClosingPolicy> ScaledPeaks::operator()() {
  using Peak = PeakOfOverwrites;
  if (written_ > 0) {
    const std::chrono::duration<double> took = now_() - first_write_;
    const double windows = std::max(took / window_time, 1e-6);
    const auto step = static_cast<std::uint64_t>(static_cast<double>(std::exchange(written_, 0)) /
                                                 windows / Peak::window);
    step_bytes_ = std::clamp(step, Peak::least_step_bytes,
                             std::min(most_growth * step_bytes_, Peak::most_step_bytes));
  }
  return std::make_unique<Peak>(step_bytes_, [this](std::uint64_t written) {
    if (std::exchange(written_, written) == 0) first_write_ = now_();
  });
}

IdlePredictor::Time IntervalMachine::timeout() const { return multiple * std::ranges::min(short_); }

// The paper's four states are where the time since the last operation is: before the timeout
// (short), within the prediction (long), or past it (longer). An operation in the second passes
// through "shorter", which lowers the prediction by joining the history.
void IntervalMachine::user_acted(Time now) {
  const auto interval = now - last_.value_or(now);
  last_ = now;
  if (interval < one_operation) return;
  // The shortest of the short ones can be far shorter than the rest, which must not count as long.
  auto& alike = interval <= std::max(timeout(), multiple * short_.back() / 2) ? short_ : long_;
  alike.push_back(interval);
  if (alike.size() > history) alike.pop_front();
}

IdlePredictor::Forecast IntervalMachine::forecast(Time now) {
  if (!last_) return {std::chrono::hours(1)};
  const auto elapsed = now - *last_;
  if (elapsed < timeout()) return {Time(0), timeout() - elapsed};
  const auto predicted = std::ranges::min(long_);
  return {elapsed < predicted ? predicted - elapsed : elapsed};
}

CheckpointScheduler::Choice ThreeQueues::choose(std::span<const App> apps, std::uint64_t room) {
  const auto app_of = [&](std::uint64_t id) { return std::ranges::find(apps, id, &App::id); };
  std::vector<std::uint64_t> order;
  for (auto& queue : queues_) {
    queue.remove_if([&](std::uint64_t id) { return app_of(id) == apps.end(); });
    order.insert(order.end(), queue.begin(), queue.end());
  }
  for (const auto& app : apps) {
    if (std::ranges::count(order, app.id) > 0) continue;
    queues_.back().push_back(app.id);
    order.push_back(app.id);
  }
  const auto length = [&](std::uint64_t id) { return app_of(id)->transactions.front(); };
  const auto fits =
      std::ranges::find_if(order, [&](std::uint64_t id) { return length(id) <= room; });
  const auto& most_urgent = *std::ranges::find(queues_, false, &std::list<std::uint64_t>::empty);
  const auto chosen = fits != order.end() ? *fits : std::ranges::min(most_urgent, {}, length);

  // If it has some left, it joins the last queue again at the next call.
  for (auto& queue : queues_) queue.remove(chosen);
  for (std::size_t level = 1; level < queues_.size(); ++level) {
    for (auto skipped = order.begin(); skipped != fits; ++skipped) {
      if (queues_.at(level).remove(*skipped) > 0) queues_.at(level - 1).push_back(*skipped);
    }
  }
  const auto transactions = app_of(chosen)->transactions;
  Choice choice{static_cast<std::size_t>(app_of(chosen) - apps.begin())};
  for (auto bytes = transactions.front(); choice.count < transactions.size(); ++choice.count) {
    bytes += transactions[choice.count];
    if (bytes > room) break;
  }
  return choice;
}

}  // namespace ferry::detail
