#pragma once

#include <cmath>

#include "bench/consistency/replay.hpp"

namespace ferry::bench {

/// One trace, split one way, under each regime.
struct Workload {
  std::string name;
  Trace trace;
  Split split = Split::thread;
  std::vector<Figures> figures;  ///< In the order of the regimes.
};

struct Comparison {
  std::vector<Regime> regimes;
  std::vector<Workload> workloads;

  [[nodiscard]] std::optional<std::size_t> find(std::string_view name) const {
    const auto found = std::ranges::find(regimes, name, &Regime::name);
    if (found == regimes.end()) return std::nullopt;
    return found - regimes.begin();
  }

  /// The geometric mean over the workloads, so that each weighs the same whatever its scale.
  [[nodiscard]] double ratio(double Figures::* figure, std::size_t of, std::size_t to) const {
    double logarithms = 0;
    for (const auto& workload : workloads) {
      logarithms += std::log(workload.figures[of].*figure / workload.figures[to].*figure);
    }
    return std::exp(logarithms / static_cast<double>(workloads.size()));
  }

  /// The ratio of the sums, which the costliest workloads decide.
  [[nodiscard]] double ratio_of_sums(double Figures::* figure, std::size_t of,
                                     std::size_t to) const {
    double above = 0;
    double beneath = 0;
    for (const auto& workload : workloads) {
      above += workload.figures[of].*figure;
      beneath += workload.figures[to].*figure;
    }
    return above / beneath;
  }
};

/// An SVG of latency and bytes: by policy, and by relaxation.
std::string plot(const Comparison& comparison);

}  // namespace ferry::bench
