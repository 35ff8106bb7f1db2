#include "bench/benchmarks.hpp"
#include "tests/support/ordeal.hpp"

namespace ferry::bench {

void measure_recovery(const Options& options, Report& report) {
  test::Ordeal::Faults faults;
  double wrong = 0;
  for (std::size_t round = 1; round <= options.rounds; ++round) {
    test::Dice dice(round);
    const auto problem = test::Ordeal(faults).play(dice);
    if (problem.empty()) continue;
    fmt::print(stderr, "ferry-bench: round {}: {}\n", round, problem);
    ++wrong;
  }
  report.add("recovery/rounds", static_cast<double>(options.rounds));
  report.add("recovery/homes-killed", faults.homes_killed);
  report.add("recovery/servers-killed", faults.servers_killed);
  report.add("recovery/links-cut", faults.links_cut);
  report.add("recovery/links-silenced", faults.links_silenced);
  report.add("recovery/wrong-rounds", wrong, at_most(0));
}

}  // namespace ferry::bench
