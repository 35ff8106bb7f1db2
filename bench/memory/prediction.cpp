// Idle predictors on simulated users, who go between bursts of quick operations and long pauses.
#include "bench/memory/prediction.hpp"

#include <algorithm>
#include <numeric>
#include <random>

#include "persistence/write_log/policies.hpp"

namespace ferry::bench {
namespace {

using Time = IdlePredictor::Time;
using detail::IntervalMachine;

constexpr int users = 50;
constexpr std::size_t operations = 400;

/// When each operation comes.
std::vector<Time> session_of(int user) {
  std::mt19937_64 random(static_cast<std::uint64_t>(user));
  const auto between = [&](double low, double high) {
    return std::uniform_real_distribution(low, high)(random);
  };
  std::lognormal_distribution quick(std::log(between(250, 900)), 0.5);
  std::lognormal_distribution pause(std::log(between(5000, 20'000)), 0.6);
  const auto stays_quick = between(0.6, 0.9);
  std::vector<Time> times{Time(0)};
  for (bool is_quick = true; times.size() < operations;) {
    times.push_back(times.back() + Time(std::lround(is_quick ? quick(random) : pause(random))));
    is_quick = between(0, 1) < (is_quick ? stays_quick : 0.7);
  }
  return times;
}

struct Score {
  double predictions = 0;
  double conflicts = 0;
  double seconds = 0;

  void add(const std::vector<Time>& times, Time from, Time length) {
    ++predictions;
    seconds += std::chrono::duration<double>(length).count();
    conflicts += static_cast<double>(std::ranges::count_if(
        times, [&](Time each) { return each > from && each < from + length; }));
  }
};

}  // namespace

void measure_prediction(Report& report) {
  Score machine_score;
  Score minimum_score;
  Score average_score;
  for (int user = 0; user < users; ++user) {
    const auto times = session_of(user);
    IntervalMachine machine;
    for (std::size_t at = 0; at + 1 < times.size(); ++at) {
      machine.user_acted(times[at]);
      const auto asked = times[at] + machine.forecast(times[at]).ask_again_after;
      if (asked < times[at + 1]) machine_score.add(times, asked, machine.forecast(asked).idle);
      if (at < IntervalMachine::history) continue;
      auto least = Time::max();
      for (auto each = at - IntervalMachine::history; each < at; ++each)
        least = std::min(least, times[each + 1] - times[each]);
      minimum_score.add(times, times[at], least);
      average_score.add(
          times, times[at],
          (times[at] - times[at - IntervalMachine::history]) / IntervalMachine::history);
    }
  }
  for (const auto& [name, score] : {std::pair<std::string, Score>{"state_machine", machine_score},
                                    {"last_minimum", minimum_score},
                                    {"last_average", average_score}}) {
    report.add("memory.prediction." + name + ".conflicts_per_prediction",
               score.conflicts / score.predictions);
    report.add("memory.prediction." + name + ".interval_s", score.seconds / score.predictions);
  }
}

}  // namespace ferry::bench
