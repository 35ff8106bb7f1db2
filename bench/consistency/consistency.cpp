#include <fmt/core.h>
#include <sys/resource.h>

#include <atomic>
#include <future>
#include <set>

#include "bench/benchmarks.hpp"
#include "bench/consistency/comparison.hpp"
#include "tests/support/scratch.hpp"

namespace ferry::bench {
namespace {

namespace fs = std::filesystem;

std::vector<Regime> choose_regimes(const Choice& choice) {
  std::vector<Regime> regimes{{"write-invalidate", Policy::write_invalidate},
                              {"write-update", Policy::write_update},
                              {"delayed-update", Policy::delayed_update},
                              {"adaptive", Policy::adaptive},
                              {"oracle", std::nullopt}};
  for (int seconds = 1; seconds <= 5; ++seconds) {
    regimes.push_back(
        {fmt::format("relaxed-{}s", seconds), Policy::adaptive, std::chrono::seconds(seconds)});
  }
  std::vector<std::string> names{"strict", "relaxed"};
  for (const auto& regime : regimes) names.push_back(regime.name);
  choice.check("--policy", names);
  std::erase_if(regimes, [&](const Regime& regime) {
    return !choice.has(regime.name) &&
           !choice.has(regime.relaxation.count() == 0 ? "strict" : "relaxed");
  });
  return regimes;
}

Trace load(const fs::path& path) {
  const auto text = test::read_file(path);
  try {
    auto trace = parse_trace(text);
    if (trace.events.empty()) throw std::runtime_error("it has no events");
    return trace;
  } catch (const std::runtime_error& error) {
    throw std::runtime_error(fmt::format("cannot replay {}: {}", path.string(), error.what()));
  }
}

std::vector<Workload> choose_workloads(const Options& options) {
  std::set<fs::path> paths(options.traces.begin(), options.traces.end());
  if (paths.empty()) {
    for (const auto& entry : fs::directory_iterator(FERRY_RECORDINGS)) {
      if (entry.path().extension() == ".trace") paths.insert(entry);
    }
  }
  std::vector<std::string> names;
  std::vector<Workload> workloads;
  for (const auto& path : paths) {
    const auto& name = names.emplace_back(path.stem());
    if (!options.workloads.has(name)) continue;
    const auto trace = load(path);
    if (options.splits.has("thread")) workloads.push_back({name + "/thread", trace, Split::thread});
    if (options.splits.has("procedure")) {
      workloads.push_back({name + "/procedure", trace, Split::procedure});
    }
  }
  options.workloads.check("--workload", names);
  options.splits.check("--split", {"thread", "procedure"});
  return workloads;
}

/// Dozens of nodes with all their files open need more than the usual 1,024 descriptors.
void allow_many_descriptors() {
  rlimit limit{};
  if (::getrlimit(RLIMIT_NOFILE, &limit) != 0) return;
  limit.rlim_cur = limit.rlim_max;
  ::setrlimit(RLIMIT_NOFILE, &limit);
}

void replay_all(Comparison& comparison, std::size_t jobs) {
  // Replays of one trace that began together would all want the processor at the same moments.
  constexpr std::chrono::milliseconds stagger{130};
  auto& workloads = comparison.workloads;
  for (auto& workload : workloads) workload.figures.resize(comparison.regimes.size());
  const auto total = workloads.size() * comparison.regimes.size();
  std::atomic<std::size_t> next = 0;
  const auto work = [&] {
    for (std::size_t index = 0; (index = next++) < total;) {
      // Workload by workload, so that the replays that are compared meet the same background load.
      auto& workload = workloads[index / comparison.regimes.size()];
      const auto column = index % comparison.regimes.size();
      const auto& regime = comparison.regimes[column];
      try {
        workload.figures[column] = replay(workload.trace, workload.split, regime);
      } catch (const std::exception& error) {
        next = total;
        throw std::runtime_error(
            fmt::format("{} under {}: {}", workload.name, regime.name, error.what()));
      }
    }
  };
  std::vector<std::future<void>> workers;
  while (workers.size() < std::min(jobs, total)) {
    workers.push_back(std::async(std::launch::async, work));
    std::this_thread::sleep_for(stagger);
  }
  for (auto& worker : workers) worker.get();
}

void report_each(const Comparison& comparison, Report& report) {
  for (const auto& workload : comparison.workloads) {
    report.grid += fmt::format("{:<20}{:>11}{:>11}{:>11}{:>11}{:>21}\n", workload.name, "read ms",
                               "write ms", "mean ms", "link kB", "overwrites/transfer");
    for (std::size_t column = 0; const auto& regime : comparison.regimes) {
      const auto& figures = workload.figures[column++];
      const auto add = [&](const char* name, double value, int width, int digits) {
        report.results.push_back(
            {fmt::format("consistency/{}/{}/{}", workload.name, regime.name, name),
             value,
             {},
             true});
        report.grid += std::isfinite(value) ? fmt::format("{:>{}.{}f}", value, width, digits)
                                            : fmt::format("{:>{}}", "-", width);
      };
      report.grid += fmt::format("  {:<18}", regime.name);
      add("read-ms", figures.read_ms, 11, 3);
      add("write-ms", figures.write_ms, 11, 3);
      add("mean-ms", figures.mean_ms, 11, 3);
      add("link-kB", figures.link_bytes / 1000, 11, 1);
      add("overwrites-per-transfer", figures.overwrites_per_transfer, 21, 2);
      report.grid += '\n';
    }
    report.grid += '\n';
  }
}

void report_ratios(const Comparison& comparison, Report& report) {
  const auto add = [&](double Figures::* figure, const std::string& of, const std::string& to,
                       std::optional<Target> target = {}) {
    const auto above = comparison.find(of);
    const auto beneath = comparison.find(to);
    if (!above || !beneath) return;
    const auto name = fmt::format("consistency/{}/{}-to-{}",
                                  figure == &Figures::mean_ms ? "latency" : "bytes", of, to);
    report.add(name, comparison.ratio(figure, *above, *beneath), target);
    if (target) report.add(name + "/of-sums", comparison.ratio_of_sums(figure, *above, *beneath));
  };
  add(&Figures::mean_ms, "adaptive", "write-update", at_most(0.7));
  add(&Figures::mean_ms, "adaptive", "write-invalidate", at_most(0.8));
  add(&Figures::mean_ms, "adaptive", "oracle", at_most(1.1));
  add(&Figures::link_bytes, "adaptive", "write-invalidate", at_most(1));
  for (const auto figure : {&Figures::mean_ms, &Figures::link_bytes}) {
    add(figure, "adaptive", "delayed-update");
    for (const auto& regime : comparison.regimes) {
      if (regime.relaxation.count() > 0) add(figure, regime.name, "adaptive");
    }
  }
}

}  // namespace

void measure_consistency(const Options& options, Report& report) {
  Comparison comparison{choose_regimes(options.policies), choose_workloads(options)};
  if (!options.plot.empty() && !options.policies.names.empty()) {
    throw BadUsage("--plot shows every policy, so leave --policy out");
  }
  allow_many_descriptors();
  replay_all(comparison, options.jobs);
  report_each(comparison, report);
  report_ratios(comparison, report);
  if (!options.plot.empty()) test::write_file(fs::absolute(options.plot), plot(comparison));
}

}  // namespace ferry::bench
