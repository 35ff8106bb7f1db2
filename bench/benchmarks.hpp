#pragma once

#include <algorithm>
#include <stdexcept>
#include <string>
#include <vector>

#include "bench/report.hpp"

namespace ferry::bench {

class BadUsage : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// The values of an option that picks among names. With none given, all are picked.
struct Choice {
  std::vector<std::string> names;

  [[nodiscard]] bool has(const std::string& name) const {
    return names.empty() || std::ranges::find(names, name) != names.end();
  }

  void check(const std::string& option, const std::vector<std::string>& known) const {
    const auto unknown = std::ranges::find_if(
        names, [&](const auto& name) { return std::ranges::find(known, name) == known.end(); });
    if (unknown == names.end()) return;
    auto message = option + " has no " + *unknown + "; it takes";
    for (const auto& name : known) message.append(" ").append(name);
    throw BadUsage(message);
  }
};

struct Options {
  Choice parts;
  Choice workloads;
  Choice splits;
  Choice policies;
  Choice sets;
  Choice links;
  Choice ways;
  std::vector<std::string> traces;
  std::string plot;
  std::size_t jobs = 40;
  std::size_t rounds = 100;
};

void measure_calls(const Options& options, Report& report);
void measure_code(Report& report);
void measure_device(Report& report);
void measure_functions(Report& report);
void measure_offload(const Options& options, Report& report);
void measure_recovery(const Options& options, Report& report);
void measure_absence(const Options& options, Report& report);
void measure_job_without_device(Report& report);
void measure_mounts(Report& report);
void measure_transfers(const Options& options, Report& report);
void measure_build(Report& report);
void measure_remote(const Options& options, Report& report);
void measure_memory(const Options& options, Report& report);
void measure_coding(Report& report);
void measure_reclamation(Report& report);
void measure_opens(Report& report);
void measure_pool(Report& report);
void measure_idle(Report& report);
void measure_files(const Options& options, Report& report);
void measure_consistency(const Options& options, Report& report);

}  // namespace ferry::bench
