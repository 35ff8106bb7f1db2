// What the benchmarks of calls share.
#pragma once

#include <deque>
#include <map>

#include "bench/calls/actors.hpp"
#include "bench/calls/peers.hpp"
#include "bench/commands.hpp"

namespace ferry::bench {

/// One value for each round, by name.
class Samples {
 public:
  void add(const std::string& name, double value) { values_[name].push_back(value); }
  [[nodiscard]] double median(const std::string& name) const { return median_of(values_.at(name)); }

  /// Round by round, as the machine's speed drifts.
  [[nodiscard]] double ratio(const std::string& name, const std::string& base) const {
    auto ratios = values_.at(name);
    for (std::size_t round = 0; round < ratios.size(); ++round)
      ratios[round] /= values_.at(base).at(round);
    return median_of(ratios);
  }

 private:
  std::map<std::string, std::vector<double>> values_;
};

inline void check(int answer, int number) {
  if (answer != number) throw std::runtime_error("an actor gave a wrong answer");
}

inline double pipelined_per_second(const Ref<Echo>& echo, int calls) {
  std::deque<Future<int>> open;
  return calls / seconds_of([&] {
           for (int sent = 0, answered = 0; answered < calls;) {
             if (sent < calls && sent - answered < pipeline_depth) {
               open.push_back(echo.call<&Echo::echo>(sent++));
             } else {
               check(open.front().get(), answered++);
               open.pop_front();
             }
           }
         });
}

}  // namespace ferry::bench
